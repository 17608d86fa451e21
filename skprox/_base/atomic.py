"""Atomic updates of an estimator, by copy-on-write of its ``__dict__``.

An update works on a draft of the estimator, and ends by giving the estimator the draft's
attributes in one assignment. The old dictionary is never changed. So an update that fails leaves
no trace, and a query that holds on to the old dictionary sees one state throughout, without a lock.
"""

import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])
Viewed = TypeVar("Viewed")

_MISSING = object()


class _UpdateLocks:
    """One lock for each estimator that is being updated.

    The locks are not attributes of the estimators, which must stay fit to copy and to pickle.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget all locks. In a forked child, the threads that held them no longer exist."""
        self._table_lock = threading.Lock()
        # Weak, so that a lock lasts only while a thread holds it or waits for it.
        self._by_id: weakref.WeakValueDictionary[int, threading.RLock]
        self._by_id = weakref.WeakValueDictionary()

    def of(self, estimator: object) -> "threading.RLock":
        """The lock that all threads share for this estimator."""
        with self._table_lock:
            return self._by_id.setdefault(id(estimator), threading.RLock())


_update_locks = _UpdateLocks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_update_locks.reset)


def view_of(estimator: Viewed, attributes: dict[str, Any]) -> Viewed:
    """A new object of the estimator's class, whose ``__dict__`` is ``attributes``, not a copy."""
    view = object.__new__(type(estimator))
    view.__dict__ = attributes
    return view


def updates(method: Method) -> Method:
    """Decorate a method that changes the fitted state and returns the estimator.

    Such calls on one estimator run one at a time. One that fails or is interrupted changes nothing.
    """

    @functools.wraps(method)
    def update(self: Any, *args: Any, **kwargs: Any) -> Any:
        with _update_locks.of(self):
            before = vars(self).copy()
            draft = view_of(self, before.copy())
            method(draft, *args, **kwargs)
            # ``set_params`` takes no lock, so keep what another thread has set in the meantime.
            set_meanwhile = {
                name: value
                for name, value in vars(self).copy().items()
                if before.get(name, _MISSING) is not value
            }
            self.__dict__ = vars(draft) | set_meanwhile
        return self

    return cast(Method, update)


def reads(method: Method) -> Method:
    """Decorate a method that reads the fitted state, so that no update changes it midway.

    The method's ``self`` is a view of the attributes that the estimator had when the call began.
    """

    @functools.wraps(method)
    def read(self: Any, *args: Any, **kwargs: Any) -> Any:
        return method(view_of(self, self.__dict__), *args, **kwargs)

    return cast(Method, read)
