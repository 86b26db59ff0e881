"""Plots of any result, and the page that holds them. Matplotlib is imported only when something is drawn."""

from rbsm_opt.report.output import figures, html, save

__all__ = ["figures", "html", "save"]
