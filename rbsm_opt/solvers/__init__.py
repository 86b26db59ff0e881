"""Bridges to IPOPT and HiGHS. Import from `ipopt`, `highs` or `linear`: each loads only what it needs."""
