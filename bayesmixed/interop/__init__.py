"""What ArviZ, nutpie and PyMC need of us: names, labels, and imports that suit any version."""
