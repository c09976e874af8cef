"""What a fit should warn of."""
