"""Made-up readings: from a power flow, for one instant or under moving loads."""
