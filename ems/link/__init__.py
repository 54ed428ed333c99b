"""How prices and schedules travel between the MGCC and the local controllers."""
