"""A stand-in for CuPy that runs on the CPU and is as strict as CuPy about host arrays.

Its arrays refuse implicit conversion to NumPy and mixing with NumPy arrays, and it offers only
the functions that CuPy documents and the package is known to call.
"""

import operator
import types

import numpy as np
from scipy import fft

FUNCTIONS = [
    *["atleast_1d", "bincount", "clip", "concatenate", "cumsum", "einsum", "empty", "isinf"],
    *["isnan", "log", "matmul", "ones_like", "searchsorted", "sign", "stack", "unique", "where"],
    *["zeros", "zeros_like", "broadcast_to", "copysign", "count_nonzero", "expm1", "flip"],
    *["log1p", "maximum", "minimum", "moveaxis", "nansum", "sqrt", "take_along_axis"],
]
METHODS = ["all", "any", "astype", "clip", "max", "mean", "min", "reshape", "sum"]
LINALG = ["svd", "qr", "eigh", "solve", "lstsq"]
fetched_sizes = []


def _unwrap(value):
    if isinstance(value, ndarray):
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return type(value)(map(_unwrap, value)) if isinstance(value, tuple | list) else value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))
    return tuple(map(_wrap, value)) if isinstance(value, tuple) else value


def _strict(function):
    def call(*args, **kwargs):
        return _wrap(function(*_unwrap(args), **{k: _unwrap(v) for k, v in kwargs.items()}))

    return call


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data):
        self._data = data

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    dtype = property(lambda self: self._data.dtype)
    real = property(lambda self: ndarray(self._data.real))
    T = property(lambda self: ndarray(self._data.T))


for _name in METHODS:
    setattr(ndarray, _name, _strict(getattr(np.ndarray, _name)))
for _name in ["len", "float", "int", "bool", "getitem", "setitem", "abs", "neg", "invert"]:
    setattr(ndarray, f"__{_name}__", _strict(getattr(np.ndarray, f"__{_name}__")))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "iadd", "isub", "imul", "itruediv"]:
    setattr(ndarray, f"__{_name}__", _strict(getattr(operator, f"__{_name}__")))
for _name in ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"]:
    _operation = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", _strict(_operation))
    setattr(ndarray, f"__r{_name}__", _strict(lambda a, b, op=_operation: op(b, a)))


def asnumpy(array):
    fetched_sizes.append(array._data.nbytes)
    return array._data.copy()


def _for_tensorly(name):
    """tensorly's backend looks up many more names on import. Calling one of them is a fault."""
    if name.startswith("__"):
        raise AttributeError(name)
    if name in ("shape", "ndim"):
        return operator.attrgetter(name)
    if not callable(value := getattr(np, name, print)) or isinstance(value, type):
        return value

    def refuse(*args, **kwargs):
        raise NotImplementedError(f"Check cupy.{name} against CuPy's manual, then add it here.")

    return refuse


def modules():
    """What to put in `sys.modules`."""
    names = ["cupy", "cupyx", "cupyx.scipy", "cupyx.scipy.special", "cupyx.scipy.sparse"]
    cupy, cupyx, scipy, special, sparse = made = [types.ModuleType(name) for name in names]
    vars(cupy).update({name: _strict(getattr(np, name)) for name in FUNCTIONS})
    cupy.ndarray, cupy.asnumpy, cupy.__getattr__ = ndarray, asnumpy, _for_tensorly
    cupy.asarray = lambda array: ndarray(np.array(array))
    cupy.add = types.SimpleNamespace(at=_strict(np.add.at))
    cupy.fft = types.SimpleNamespace(rfft=_strict(fft.rfft), irfft=_strict(fft.irfft))
    cupy.linalg = types.SimpleNamespace(**{n: _for_tensorly(n) for n in LINALG})
    cupyx.scipy, scipy.special, special.__getattr__ = scipy, special, _for_tensorly
    # Since CuPy 14, its sparse arrays have a base class apart from that of its matrices.
    sparse.spmatrix = type("spmatrix", (), {})
    sparse.sparray = type("sparray", (), {})
    return dict(zip(names, made, strict=True))
