"""Updates that are whole or absent, for the caller and for other threads.

An update works on a draft of the estimator, and ends by giving the estimator a new ``__dict__``.
The old dictionary is never changed, so a query that holds on to it sees one state throughout.
"""

import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

_MISSING = object()


class _Locks:
    """A lock for each estimator. They live here, as an estimator must stay plain state."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._guard = threading.Lock()
        self._by_id: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def of(self, estimator: object) -> Any:
        with self._guard:  # a lock lasts while a thread holds it or waits for it
            return self._by_id.setdefault(id(estimator), threading.RLock())


_locks = _Locks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.renew)


def view_of(estimator: Any, attributes: dict[str, Any]) -> Any:
    """An estimator of the same class, whose attributes are this very dictionary."""
    view = object.__new__(type(estimator))
    view.__dict__ = attributes
    return view


def updates(method: Method) -> Method:
    """Mark a method that changes the fitted state and returns the estimator.

    Such calls take turns. One that fails or is interrupted changes nothing.
    """

    @functools.wraps(method)
    def update(self: Any, *args: Any, **kwargs: Any) -> Any:
        with _locks.of(self):
            before = vars(self).copy()
            draft = view_of(self, before.copy())
            method(draft, *args, **kwargs)
            set_meanwhile = {
                name: value
                for name, value in vars(self).copy().items()
                if before.get(name, _MISSING) is not value
            }
            self.__dict__ = vars(draft) | set_meanwhile
        return self

    return cast(Method, update)


def reads(method: Method) -> Method:
    """Mark a method that must see the fitted state as it was before an update or after it."""

    @functools.wraps(method)
    def read(self: Any, *args: Any, **kwargs: Any) -> Any:
        return method(view_of(self, self.__dict__), *args, **kwargs)

    return cast(Method, read)
