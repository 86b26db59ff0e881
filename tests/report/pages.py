"""Reading a report as a browser would, and making shapes for it."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pyogrio
import shapely

import rbsm_opt as rb

# Each would be lost or obeyed if it were not kept as text.
LABELS = ["渋谷区", "Ñuñoa", "$x^2$", "$\\nope$", "_hidden", "</svg><script>x()</script>", 'a &amp; "b"']


class Page(HTMLParser):
    """`texts` holds the words by the tag that they stand in, and `tags` each tag with its attributes."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.texts, self.source = [], {}, source
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if data.strip():
            self.texts.setdefault(self.tags[-1][0], []).append(data)

    def count(self, name):
        return sum(tag == name for tag, _ in self.tags)


def square(x, y=0.0, side=1.0):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def collection(geometries, key="zone", **members):
    """A geometry is given whole, or as the rings of a Polygon."""
    features = [
        {
            "type": "Feature",
            "properties": {key: zone},
            "geometry": {"type": "Polygon", "coordinates": shape} if isinstance(shape, list) else shape,
        }
        for zone, shape in geometries.items()
    ]
    return {"type": "FeatureCollection", "features": features, **members}


def in_a_row(zones):
    return collection({zone: [square(n)] for n, zone in enumerate(zones)})


def write_layer(path, areas, key="zone", crs="EPSG:26910", **options):
    """A shapefile, or a layer of a GeoPackage, as GDAL writes it."""
    labels, shapes = pd.Series(list(areas)).to_numpy(), np.array(list(areas.values()))
    kind = shapes[0].geom_type
    pyogrio.raw.write(path, shapely.to_wkb(shapes), [labels], [key], geometry_type=kind, crs=crs, **options)
    return path


def labelled_city(labels):
    """Its zones and clusters both have these labels."""
    steps = range(len(labels))
    return rb.LandMarket(
        agents=pd.DataFrame({"agent": labels, "count": [10.0 + n for n in steps]}),
        zones=pd.DataFrame({"zone": labels, "access": [n / 4 for n in steps]}),
        types=pd.DataFrame({"type": ["flat"]}),
        tastes=pd.DataFrame({"agent": labels, "access": [1 + n / 4 for n in steps]}),
    ).solve("newton")
