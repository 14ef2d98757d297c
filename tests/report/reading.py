"""What a page holds, without a browser."""

import base64
import json
from html.parser import HTMLParser
from xml.etree import ElementTree


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.grids, self.plots, self.text = [], [], {}, ""
        self._inside, self._headers = None, []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.append((tag, attributes))
        self._inside = attributes.get("type") if tag in ("script", "button") else None
        self._inside = self._inside or tag
        if tag == "thead":
            self._headers = []
        if tag == "img":
            svg = base64.b64decode(attributes["src"].removeprefix("data:image/svg+xml;base64,"))
            self.plots.setdefault(attributes["alt"], []).append(svg_texts(svg))

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        if self._inside == "application/json":
            self.grids.append(
                [dict(zip(self._headers, row, strict=True)) for row in json.loads(data)]
            )
        elif self._inside == "button":
            self._headers.append(data)
        elif self._inside not in ("script", "style"):
            self.text += data


def svg_texts(svg):
    return ["".join(each.itertext()) for each in ElementTree.fromstring(svg).findall(".//{*}text")]
