"""Rate limiters to compare with, and how a receiver judges any of them."""
