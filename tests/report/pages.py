"""Write a report, and read it back as a person would."""

import base64
import json
import zlib
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd

import panelvar as pv
from tests.support import random_returns

ODD = "<b>&$x$"
SCRIPT = "</script><script>document.title='run'</script>"


def eventful_returns():
    """On the last day CRASH falls, RALLY rises and LATE is silent. ODD is the riskiest."""
    names = [ODD, "CRASH", "RALLY", "SPLIT", "ENDED", "YOUNG", "LATE", SCRIPT]
    returns = random_returns(len(names), 620, seed=3).assign_coords(asset=names)
    values = returns.to_numpy()
    values[:, -1] = 0.001
    values[0] *= 3
    values[1, -1], values[2, -1], values[6, -1] = -0.12, 0.15, np.nan
    values[3, -100] = np.log(0.5)
    values[4, -60:] = values[5, :-40] = np.nan
    return returns.assign_coords(sector=("asset", ["<i>R&D</i>", "Banks"] * 4))


def written(risk, folder, **options):
    pv.report(risk, folder / "report.html", **options)
    return Page(folder / "report.html")


def announcements():
    """CRASH announced on its last day; ODD does so tomorrow, and RALLY in a week."""
    dates = ["2003-05-19", "2003-05-20", "2003-05-27", "2003-08-19"]
    assets = ["CRASH", ODD, "RALLY", "CRASH"]
    return pd.DataFrame({"asset": assets, "date": pd.to_datetime(dates), "timing": "before"})


class Page(HTMLParser):
    def __init__(self, path, source=None):
        super().__init__()
        self.path, self.source = path, source or path.read_text("utf-8")
        self._open = [ElementTree.Element("page")]
        self.feed(self.source)
        self.root = self._open[0]

    def handle_starttag(self, tag, attrs):
        element = ElementTree.SubElement(self._open[-1], tag, {k: v or "" for k, v in attrs})
        if tag not in ("meta", "link", "img", "input"):
            self._open.append(element)

    def handle_endtag(self, tag):
        assert self._open.pop().tag == tag

    def handle_data(self, data):
        ElementTree.SubElement(self._open[-1], "text").text = data

    def part(self, anchor):
        return self.root.find(f".//*[@id='{anchor}']")

    def text(self, anchor):
        return " ".join(" ".join(self.part(anchor).itertext()).split())

    def rows(self, anchor):
        """The first table there, as {first cell: {heading: cell}}."""
        header, *rows = (
            ["".join(cell.itertext()) for cell in row if cell.tag != "text"]
            for row in next(self.part(anchor).iter("table")).iter("tr")
        )
        return {row[0]: dict(zip(header, row, strict=True)) for row in rows}

    def charted(self):
        return ["".join(name.itertext()) for name in self.part("charts").findall(".//h3/a")]

    def packed(self, anchor):
        return json.loads("".join(self.part(anchor).itertext()))

    def view_of(self, name):
        """The view of one portfolio, unpacked."""
        labels = self.packed("labels")
        packed = labels["views"][str(labels["names"].index(name))]
        view = zlib.decompress(base64.b64decode(packed)).decode()
        return Page(self.path, f'<div id="node">{view}</div>')

    def notices(self):
        return " ".join("".join(p.itertext()) for p in self.root.findall(".//p[@class='notice']"))

    def picture_texts(self):
        pictures = (base64.b64decode(i.get("src").split(",")[1]) for i in self.root.iter("img"))
        return [
            " ".join(text.text for text in ElementTree.fromstring(svg).findall(".//{*}text"))
            for svg in pictures
        ]
