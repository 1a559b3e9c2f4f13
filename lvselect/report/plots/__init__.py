"""The figures. matplotlib is imported only from here."""
