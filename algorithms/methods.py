"""Families of methods: one table that the flags, workflows and single-step commands all read.

Tables name their functions as text, so that ``--help`` imports neither DIPY nor PyTorch.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from .dwi.protocol import Protocol


@dataclass(frozen=True)
class Method:
    """One way to do a processing step: its function, description and references.

    ``function`` is ``module:name`` below ``algorithms``. ``description`` is a past-tense sentence
    for the report's methods paragraph, and ``references`` are the works that it cites.
    ``obstacle`` says why a protocol rules the method out, or gives None.
    """

    function: str
    description: str
    references: tuple[str, ...] = ()
    obstacle: Callable[[Protocol], str | None] = lambda protocol: None

    def resolve(self) -> Callable[..., Any]:
        """Import the function that carries out the method, and return it."""
        module, name = self.function.split(":")
        return getattr(import_module(f".{module}", __package__), name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.resolve()(*args, **kwargs)


@dataclass(frozen=True)
class Choice:
    """The method chosen for a processing step, and why.

    ``method`` is its name, or ``none`` to skip the step. ``reason`` is a clause with no full stop.
    """

    method: str
    reason: str

    @property
    def skipped(self) -> bool:
        """Whether the processing step is left out, because its method is ``none``."""
        return self.method == "none"


class UnsuitableMethod(ValueError):
    """Raised when the method that was asked for cannot work on a scan's protocol."""


@dataclass(frozen=True)
class Family:
    """The alternative methods for one processing step, by name.

    ``title`` names the step in messages, and ``auto`` picks a method for a scan's protocol.
    """

    title: str
    methods: Mapping[str, Method]
    auto: Callable[[Protocol], Choice]

    def choose(self, requested: str, protocol: Protocol) -> Choice:
        """The method to run on a protocol, with the reason for it.

        ``requested`` is a method's name, ``auto`` or ``none``. Raises `UnsuitableMethod` if the
        protocol rules the named method out.
        """
        if requested == "auto":
            return self.auto(protocol)
        if requested != "none" and (obstacle := self.methods[requested].obstacle(protocol)):
            raise UnsuitableMethod(f"{self.title} by {requested} is not possible: {obstacle}")
        return Choice(requested, "as requested")


#: The paper that both Beta-DSW and DiffSR are from.
OLCHANYI = (
    "Olchanyi MD et al. (2026). Enhanced portable ultra low-field diffusion tensor imaging with "
    "Bayesian artifact correction and deep learning-based super-resolution. arXiv:2602.11446."
)
