"""What emulation adds on either wire: the test agent, test traffic, faults, radios and accounts."""
