"""A result as a page, plots or GeoJSON. Matplotlib is imported only when something is drawn."""

from rbsm_opt.report.output import figures, geojson, html, save

__all__ = ["figures", "geojson", "html", "save"]
