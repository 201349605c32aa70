"""Carry what `functools.cache` holds to another process. It has no interface for that."""

import functools
import gc
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

CACHED_FUNCTION = type(functools.cache(abs))


class CachedCall(NamedTuple):
    """One call that a cache remembers."""

    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    result: Any


# The unpickled caches that are still empty. Their keys can be hashed only once all is unpickled.
_waiting: list[tuple[Any, list[CachedCall]]] = []


def entries_of(cached: Any) -> list[CachedCall]:
    """All that a cached function holds."""
    calls = [_call_of(key, cached.cache_parameters()["typed"]) for key in _keys(cached)]
    return [CachedCall(args, keywords, cached(*args, **keywords)) for args, keywords in calls]


def recipe(cached: Any, entries: list[CachedCall]) -> tuple[Any, ...]:
    """For pickle. After unpickling, `fill_unpickled` must be called."""
    return _rebuilt, (cached.__wrapped__, cached.cache_parameters()), entries, None, None, _queue


def fill_unpickled() -> None:
    """Give each cache its entries, by calls that are answered with them."""
    while _waiting:
        cached, entries = _waiting.pop()
        for arguments, keywords, result in entries:
            cached.answers[:] = [result]
            cached(*arguments, **keywords)
        cached.answers.clear()


class CacheDiverged(Exception):
    """A worker has kept random numbers that the other workers do not have."""


class CacheWatch:
    """Notices in a worker that a cache has gained random numbers since it was sent."""

    def __init__(self, caches: Sequence[Any]) -> None:
        self._caches = caches
        self._known: list[set[Any]] | None = None

    def start(self) -> None:
        """Call it before any of the user's code has run."""
        self._known = self._known or [set(_keys(each)) for each in self._caches]

    def check(self) -> None:
        """Raise `CacheDiverged`, unless all new entries come out alike each time."""
        for cache, known in zip(self._caches, self._known or (), strict=True):
            for key in set(_keys(cache)) - known:
                if isinstance(cache, dict) or not _is_repeatable(cache, key):
                    raise CacheDiverged(
                        f"{getattr(cache, '__name__', 'a dict')} keeps random numbers that the "
                        "first replication did not draw; use functools.cache on a function that "
                        "seeds its own generator"
                    )
                known.add(key)


def _is_repeatable(cached: Any, key: Any) -> bool:
    arguments, keywords = _call_of(key, cached.cache_parameters()["typed"])
    kept, anew = (call(*arguments, **keywords) for call in (cached, cached.__wrapped__))
    return pickle.dumps(kept) == pickle.dumps(anew)


def _keys(cached: Any) -> list[Any]:
    if isinstance(cached, dict):
        return list(cached)
    # The garbage collector is shown the cache's table just before its function.
    held = gc.get_referents(cached)
    last = max(at for at, each in enumerate(held) if each is cached.__wrapped__)
    return list(held[last - 1])


@functools.cache
def _mark_before_keywords() -> object:
    probe: Any = functools.cache(dict)
    probe(any_keyword=0)
    return _keys(probe)[0][0]


def _call_of(key: Any, is_typed: bool) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A key is the arguments, a mark, each keyword with its value, and perhaps all their types."""
    if not isinstance(key, tuple):
        return (key,), {}
    mark = next((at for at, part in enumerate(key) if part is _mark_before_keywords()), None)
    if mark is None:
        return key[: len(key) // 2] if is_typed else key, {}
    rest = key[mark + 1 :]
    count = (len(rest) - mark) // 3 if is_typed else len(rest) // 2
    return key[:mark], dict(zip(rest[: 2 * count : 2], rest[1 : 2 * count : 2], strict=True))


def _rebuilt(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    answers: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return answers.pop() if answers else function(*arguments, **keywords)

    cached: Any = functools.lru_cache(**parameters)(call)
    cached.answers = answers
    return cached


def _queue(cached: Any, entries: list[CachedCall]) -> None:
    _waiting.append((cached, entries))
