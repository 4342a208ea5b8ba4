"""How state is packed, and brought up from earlier formats."""
