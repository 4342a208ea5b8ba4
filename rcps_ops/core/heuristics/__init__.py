"""What only affects how useful a threshold is. No fault here can break a guarantee."""
