"""`System`, `Cost` and `Problem`. Input is checked here, once."""
