"""A nested space, seen as a flat list of parameters and as a cube."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from raybo.space.parameters import Array, Choice, Mask, Parameter, label

Config: TypeAlias = dict[str, Any]
"""What the user's function gets: nested, with constants."""

Values: TypeAlias = dict[str, float]
"""What is stored: each parameter's dotted name and raw number."""

Path: TypeAlias = tuple[Any, ...]
_MISSING = object()


class Space:
    """Converts between configurations, stored values and points of the cube."""

    constrained = False

    def __init__(self, tree: Mapping[str, Any]) -> None:
        if not isinstance(tree, Mapping):
            raise TypeError(f"space: expected a dict of parameters, got {type(tree).__name__}")
        self._tree = _copy(tree)
        self._paths: dict[str, Path] = {}
        self._constants: dict[str, Any] = {}
        self.parameters: dict[str, Parameter] = {}
        self.columns: dict[str, slice] = {}
        self.width = 0
        for path, leaf in _leaves(tree, ()):
            self._register(path, leaf)
        self.size = math.prod(parameter.size for parameter in self.parameters.values())

    def _register(self, path: Path, leaf: Any) -> None:
        name = _name(path)
        if name in self._paths:
            raise ValueError(f"{name}: two entries of the space have this name; rename one")
        self._paths[name] = path
        if isinstance(leaf, Parameter):
            leaf.check(name)
            self.parameters[name] = leaf
            self.columns[name] = slice(self.width, self.width + leaf.width)
            self.width += leaf.width
        else:
            _check_constant(leaf, path)
            self._constants[name] = leaf

    def __len__(self) -> int:
        return len(self.parameters)

    def describe(self) -> dict[str, Any]:
        """The space as JSON, by dotted name."""
        entries = {name: parameter.describe() for name, parameter in self.parameters.items()}
        entries |= {
            name: {"kind": "constant", "value": label(value)}
            for name, value in self._constants.items()
        }
        return {name: entries[name] | {"path": label(path)} for name, path in self._paths.items()}

    def config(self, values: Values) -> Config:
        def build(node: Any, path: Path) -> Any:
            if isinstance(node, Parameter):
                return node.value(values[_name(path)])
            if not _is_branch(node):
                return node
            return _rebuild(node, [build(child, (*path, key)) for key, child in _children(node)])

        return dict(build(self._tree, ()))

    def values(self, config: Mapping[str, Any], *, partial: bool = False) -> Values:
        """Check a user's configuration. It may leave out constants, and if `partial` anything."""
        if not isinstance(config, Mapping):
            raise TypeError(f"expected a configuration as a dict, got {config!r}")
        _reject_unknown(config, self._tree, ())
        values = {}
        for name, parameter in self.parameters.items():
            value = _lookup(config, self._paths[name])
            if value is not _MISSING:
                values[name] = parameter.raw(value, name)
            elif not partial:
                raise ValueError(f"{name}: missing from the configuration {dict(config)!r}")
        return values

    def key(self, values: Values) -> tuple[float, ...]:
        """Equal for equal configurations."""
        return tuple(values[name] for name in self.parameters)

    def encode(self, rows: Sequence[Values]) -> Array:
        """[n] -> [n, width]"""
        points = np.empty((len(rows), self.width))
        for name, parameter in self.parameters.items():
            raws = np.array([row[name] for row in rows], dtype=np.float64)
            points[:, self.columns[name]] = parameter.encode(raws)
        return points

    def decode(self, point: Array) -> Values:
        point = point.clip(0, 1)
        return {name: p.decode(point[self.columns[name]]) for name, p in self.parameters.items()}

    def snap(self, points: Array) -> Array:
        """The nearest points that can be run. [n, width] -> [n, width]"""
        snapped = points.clip(0, 1)
        for name, parameter in self.parameters.items():
            if parameter.size < math.inf:
                snapped[:, self.columns[name]] = parameter.snap(snapped[:, self.columns[name]])
        return snapped

    def allows(self, values: Values) -> bool:
        """Whether a configuration meets the known constraints."""
        return True

    def contains(self, points: Array) -> Mask:
        """`allows`, for points. [n, width] -> [n]"""
        return np.ones(len(points), dtype=bool)

    def project(self, points: Array) -> Array:
        """Near points that meet the linear constraints, without rounding. [n, width]"""
        return points

    def from_uniform(self, uniform: Array) -> Array:
        """One uniform number per parameter to points. [n, len(self)] -> [n, width]"""
        points = np.empty((len(uniform), self.width))
        for draws, (name, parameter) in zip(uniform.T, self.parameters.items(), strict=True):
            points[:, self.columns[name]] = parameter.from_uniform(draws)
        return points

    def ordered(self, *, continuous: bool = False) -> Array:
        """1 in each column along which a point can slide (if asked, without rounding). [width]"""
        mask = np.zeros(self.width)
        for name, parameter in self.parameters.items():
            slides = parameter.size == math.inf if continuous else parameter.size > 1
            mask[self.columns[name]] = slides and not isinstance(parameter, Choice)
        return mask

    def movable(self, points: Array) -> Array:
        """`ordered`, for each point. [..., width] -> [..., width]"""
        return np.broadcast_to(self.ordered(), points.shape).copy()

    def everything(self) -> list[Values]:
        """Every configuration of a small finite space."""
        grid = itertools.product(*(parameter.raws() for parameter in self.parameters.values()))
        return [dict(zip(self.parameters, raws, strict=True)) for raws in grid]


def _name(path: Path) -> str:
    return ".".join(map(str, path))


def _check_constant(node: Any, path: Path) -> None:
    """Refuse what was meant to be tuned, and would otherwise be passed through."""
    if isinstance(node, Mapping | list | tuple):
        for key, child in _children(node):
            _check_constant(child, (*path, key))
    elif type(node).__name__ == "Weighted" and type(node).__module__.startswith("raybo"):
        raise TypeError(f"{_name(path)}: Weighted is for average_over and context; use Choice")
    elif isinstance(node, type) and issubclass(node, Parameter):
        raise TypeError(f"{_name(path)}: got a class; call it, as in raybo.{node.__name__}(...)")
    elif type(node).__module__.startswith(("ray.tune.search", "optuna.distributions")):
        raise TypeError(
            f"{_name(path)}: got another library's {type(node).__name__}; "
            "use raybo.Float, raybo.Int or raybo.Choice"
        )


def _is_branch(node: Any) -> bool:
    if isinstance(node, Mapping | list | tuple):
        return any(isinstance(c, Parameter) or _is_branch(c) for _, c in _children(node))
    return False


def _children(node: Any) -> Iterator[tuple[Any, Any]]:
    return iter(node.items()) if isinstance(node, Mapping) else enumerate(node)


def _rebuild(node: Any, children: list[Any]) -> Any:
    if isinstance(node, Mapping):
        return dict(zip(node, children, strict=True))
    return node._make(children) if hasattr(node, "_make") else type(node)(children)


def _copy(node: Any) -> Any:
    if not _is_branch(node):
        return node
    return _rebuild(node, [_copy(child) for _, child in _children(node)])


def _leaves(node: Any, path: Path) -> Iterator[tuple[Path, Any]]:
    for key, child in _children(node):
        if _is_branch(child):
            yield from _leaves(child, (*path, key))
        else:
            yield (*path, key), child


def _lookup(config: Any, path: Path) -> Any:
    for key in path:
        try:
            config = config[key]
        except (KeyError, IndexError, TypeError):
            return _MISSING
    return config


def _reject_unknown(config: Any, node: Any, path: Path) -> None:
    if not isinstance(config, Mapping | list | tuple):
        raise ValueError(f"{_name(path)}: expected a {type(node).__name__}, got {config!r}")
    known = dict(_children(node))
    for key, child in _children(config):
        if key not in known:
            raise ValueError(f"{_name((*path, key))}: not in the space; it has {list(known)}")
        if _is_branch(known[key]):
            _reject_unknown(child, known[key], (*path, key))
