"""The network: its power flow, its limits and its part in a negotiation."""
