"""Rules that integrate a grouping factor's effects out, and the fits that use them."""
