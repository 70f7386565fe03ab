"""Optional dependencies."""

from importlib import import_module

from ..errors import InputError


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Refuse a task whose optional module is missing, naming the extra that installs it."""
    try:
        import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. Install it with `pip install ".[{extra}]"` in the icipt2 source folder, '
            f"or with `pip install {module}`."
        ) from None
