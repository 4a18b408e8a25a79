"""What a fit shows: presence, goodness of fit, sites, occupancy and the detection limit."""
