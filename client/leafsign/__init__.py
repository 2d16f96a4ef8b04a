"""Sign firmware through a leafsign daemon, and verify LMS/HSS signatures."""
