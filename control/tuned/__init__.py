"""Speed tricks. Tests compare each with its plain counterpart."""
