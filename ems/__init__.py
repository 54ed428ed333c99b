"""Distributed optimal power flow for microgrids, negotiated over IEC 61850."""
