"""Reads a drawing back from its SVG, and finds what is wrong with it."""

import math
import xml.etree.ElementTree as ET
from collections import defaultdict
from functools import cache
from itertools import combinations, pairwise
from typing import NamedTuple

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath

from blockflow.model.structure import Structure
from blockflow.model.wiring import resolve

SVG = "{http://www.w3.org/2000/svg}"


class Rect(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    @property
    def x(self):
        return (self.left + self.right) / 2

    @property
    def y(self):
        return (self.top + self.bottom) / 2

    def meets(self, other, margin=0.0):
        return (
            self.left - margin < other.right
            and other.left - margin < self.right
            and self.top - margin < other.bottom
            and other.top - margin < self.bottom
        )

    def holds(self, other, margin=0.0):
        return (
            self.left - margin <= other.left
            and other.right <= self.right + margin
            and self.top - margin <= other.top
            and other.bottom <= self.bottom + margin
        )


def around(points):
    xs, ys = zip(*points, strict=True)
    return Rect(min(xs), min(ys), max(xs), max(ys))


def points_of(element):
    return [tuple(map(float, pair.split(","))) for pair in element.get("points").split()]


def extent(element):
    if element.get("points"):
        return around(points_of(element))
    if element.get("r"):
        x, y, r = (float(element.get(name)) for name in ("cx", "cy", "r"))
        return Rect(x - r, y - r, x + r, y + r)
    x, y, width, height = (float(element.get(name)) for name in ("x", "y", "width", "height"))
    return Rect(x, y, x + width, y + height)


@cache
def width_of(text, size):
    font = FontProperties(family="DejaVu Sans", size=size)
    return TextToPath().get_text_width_height_descent(text, font, ismath=False)[0]


class Picture:
    def __init__(self, svg):
        root = ET.fromstring(svg)
        left, top, width, height = map(float, root.get("viewBox").split())
        self.page = Rect(left, top, left + width, top + height)
        self.outlines, self.frames, self.labels = {}, {}, []
        self.lines, self.tips, self.dots = defaultdict(list), defaultdict(list), defaultdict(list)
        for group in root.iter(SVG + "g"):
            if group.get("class") == "wire":
                self._read_wire(group.get("data-signal"), group)
            else:
                found = self.frames if group.get("class") == "frame" else self.outlines
                found[group.get("data-block")] = group[1]
        self.blocks = {path: extent(outline) for path, outline in self.outlines.items()}
        for label in root.iter(SVG + "text"):
            text = label.text or "−8.88e-88"
            x, y, size = (float(label.get(name)) for name in ("x", "y", "font-size"))
            half = width_of(text, size) / 2
            self.labels.append((text, Rect(x - half, y - 0.76 * size, x + half, y + 0.2 * size)))

    def _read_wire(self, signal, group):
        self.lines[signal] = [points_of(line) for line in group.iter(SVG + "polyline")]
        self.tips[signal] = [points_of(head)[0] for head in group.iter(SVG + "polygon")]
        self.dots[signal] = [extent(dot) for dot in group.iter(SVG + "circle")]

    @property
    def texts(self):
        return [text for text, _ in self.labels]

    @property
    def segments(self):
        return [
            (signal, around(ends))
            for signal, lines in self.lines.items()
            for line in lines
            for ends in pairwise(line)
        ]

    def crossings(self):
        return sum(a != b and p.meets(q) for (a, p), (b, q) in combinations(self.segments, 2))


def faults(picture):
    found = []
    blocks, labels, segments = picture.blocks.items(), picture.labels, picture.segments
    for name, rect in [*blocks, *labels, *segments]:
        if not picture.page.holds(rect):
            found.append(f"{name} is off the page")
    for (a, p), (b, q) in combinations([*blocks], 2):
        if p.meets(q, 4):
            found.append(f"blocks {a} and {b} overlap")
    for (a, p), (b, q) in combinations(labels, 2):
        if p.meets(q):
            found.append(f"labels {a} and {b} collide")
    for text, label in labels:
        found += [
            f"label {text} lies on the edge of {name}"
            for name, block in [*blocks, *((n, extent(f)) for n, f in picture.frames.items())]
            if label.meets(block) and not block.holds(label)
        ]
        found += [f"{signal} strikes out {text}" for signal, s in segments if s.meets(label, 0.6)]
    for signal, segment in segments:
        if segment.left != segment.right and segment.top != segment.bottom:
            found.append(f"{signal} is slanted")
        found += [
            f"{signal} runs through {name}"
            for name, block in blocks
            if segment.meets(block, -0.2) and _enters(segment, picture.outlines[name])
        ]
        found += [
            f"{signal} runs through the frame of {name}"
            for name, frame in picture.frames.items()
            if not signal.startswith(name + "/") and segment.meets(extent(frame), -0.5)
        ]
    for (a, p), (b, q) in combinations(segments, 2):
        if a != b and p.meets(q, 3) and not p.meets(q, -3) and not _joined_at_frame(picture, p, q):
            found.append(f"{a} and {b} touch")
    return found + list(_undotted(picture))


def _enters(segment, outline):
    """A wire may pass the corner of the square around a circle, on its way to the rim."""
    if outline.tag != SVG + "circle":
        return True
    circle = extent(outline)
    x = min(max(circle.x, segment.left), segment.right)
    y = min(max(circle.y, segment.top), segment.bottom)
    return math.dist((x, y), (circle.x, circle.y)) < float(outline.get("r")) - 0.2


def _joined_at_frame(picture, one, other):
    joint = max(one.left, other.left)
    edges = [x for frame in picture.frames.values() for x in extent(frame)[::2]]
    return (
        one.y == other.y
        and abs(joint - min(one.right, other.right)) < 0.2
        and any(abs(joint - x) < 0.2 for x in edges)
    )


def _undotted(picture):
    """Each line of a signal but one starts at a dot, on another of its lines."""
    for signal, lines in picture.lines.items():
        starts = [
            line[0]
            for line in lines
            if any(
                around(ends).holds(around(line[:1]), 0.11)
                for other in lines
                if other is not line
                for ends in pairwise(other)
            )
        ]
        dots = [(dot.x, dot.y) for dot in picture.dots[signal]]
        dotted = all(any(math.dist(start, dot) < 0.2 for dot in dots) for start in starts)
        if not dotted or not len(starts) == len(dots) == len(lines) - 1:
            yield f"the branches of {signal} are not joined at dots"


def wrong_connections(picture, structure, prefix=""):
    """Each wire of the diagram must leave its source's outline and arrive at its target's."""
    outlines = picture.blocks | {name: extent(frame) for name, frame in picture.frames.items()}
    wanted = defaultdict(int)
    for target, link in resolve(structure).links.items():
        if target.block is not None:
            wanted[link.source, prefix + target.block] += 1
    found = []
    for (source, target), count in wanted.items():
        signal = f"{prefix}{source}"
        lines = picture.lines[signal]
        ends = [line[-1] for line in lines] if target in picture.frames else picture.tips[signal]
        if sum(outlines[target].holds(around([end]), 0.2) for end in ends) != count:
            found.append(f"{signal} does not reach {target}")
        if source.block is not None and not any(
            outlines[prefix + source.block].holds(around(line[:1]), 0.2) for line in lines
        ):
            found.append(f"{signal} does not start at its block")
    for name, part in structure.blocks.items():
        if prefix + name not in outlines:
            found.append(f"{prefix}{name} is missing")
        if isinstance(part, Structure) and prefix + name in picture.frames:
            found += wrong_connections(picture, part, f"{prefix}{name}/")
    return found
