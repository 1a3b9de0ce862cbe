"""Loading, checking, solving and sweeping a spec of any kind."""
