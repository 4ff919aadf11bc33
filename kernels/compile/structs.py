"""Records that Python and kernels share, and that a kernel receives as a single pointer.

numba passes a named tuple by copying every member into every call. For a dozen arrays,
most of the compile time would go into those copies. A `Struct` is declared like a dataclass, and
has one 8-byte word of memory for each field:

    annotation                      the word holds
    float, int, bool                the value. Kernels may assign to it, and Python sees that
    another Struct                  its address
    an array type of arrays.py,     the address of a copy of the array's header, or of the
    or a named tuple of numbers     tuple's numbers
    Callable[[...], ...]            the address of a kernel, compiled for just those types
    PythonFunction                  the object's address. Calling ABSENT does nothing

A kernel that calls another through a field does not depend on it. So the callee is compiled only in
a run that assigns it, and the caller is compiled once for all runs. A kernel that is ABSENT must
not be called.
"""

import ctypes
import dataclasses
import struct
from collections.abc import Callable, Iterator
from functools import cache
from types import NoneType
from typing import (
    Annotated,
    Any,
    ClassVar,
    Protocol,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, signature
from numba.core.typing.templates import infer_getattr as type_attributes
from numba.np.numpy_support import as_dtype

ABSENT: Any = None  # in place of a function

_WORD = ir.IntType(64)
_PACKINGS = {float: struct.Struct("d"), int: struct.Struct("q"), bool: struct.Struct("?")}
_NUMBERS = {float: types.float64, int: types.int64, bool: types.boolean, NoneType: types.none}


class PythonFunction(Protocol):
    """One that a kernel may call with an integer. The kernel's caller gets what it raises."""

    def __call__(self, number: int, /) -> None: ...


@dataclass_transform(kw_only_default=True)
class Struct:
    """The base of such records. An instance keeps alive whatever its fields point to."""

    _numba_type_: ClassVar["_StructType"]  # numba looks for this name

    def __init_subclass__(cls) -> None:
        """Make it a dataclass, whose fields are then kept in the shared words."""
        cls._numba_type_ = _StructType(cls)
        inherited = set(_dataclass_fields(cls))
        dataclasses.dataclass(cls, kw_only=True, eq=False)
        for index, (name, field) in enumerate(_dataclass_fields(cls).items()):
            if name not in inherited:
                is_number = field.type in _PACKINGS
                setattr(cls, name, _Number(index, field.type) if is_number else _Link(index, name))

    def __new__(cls, **_values: Any) -> Any:
        self = super().__new__(cls)
        words = (ctypes.c_int64 * len(_dataclass_fields(cls)))()
        # `_headers` keeps alive the copies that the words of arrays and tuples point to.
        vars(self).update(_words=words, _address=ctypes.addressof(words), _headers={})
        return self


@cache
def compile_as_annotated(kernel: Any) -> Any:
    """Compile a kernel now, or load it from the cache, for the types that its arguments declare.

    Returns a function that runs that code, and takes the types of its arguments on trust.
    """
    hints = get_type_hints(kernel.py_func, include_extras=True)
    return kernel.compile(tuple(_numba_type(hints[name]) for name in hints if name != "return"))


def _dataclass_fields(cls: type) -> dict[str, Any]:
    return getattr(cls, "__dataclass_fields__", {})


class _Number:
    """Python's access to a field that lies in the record itself."""

    def __init__(self, index: int, kind: type) -> None:
        self._offset, self._packing = 8 * index, _PACKINGS[kind]

    def __get__(self, record: Any, _class: type) -> Any:
        return self._packing.unpack_from(record._words, self._offset)[0]

    def __set__(self, record: Any, value: Any) -> None:
        self._packing.pack_into(record._words, self._offset, value)


class _Link:
    """Python's access to any other field. Reading it gives the object that was assigned."""

    def __init__(self, index: int, name: str) -> None:
        self._index, self._name = index, name

    def __set__(self, record: Any, value: Any) -> None:
        kind = _fields_of(record.__class__)[self._name][1]
        if value is None:
            address = 0
        elif isinstance(kind, _KernelType):
            # Left to itself, an older numba would infer the result's type.
            value.compile(kind.signature)
            compiled = value.get_compile_result(kind.signature)
            assert compiled.signature == kind.signature, f"{self._name} has other types"
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        elif isinstance(kind, _StructType):
            address = value._address
        elif isinstance(kind, types.Array | types.BaseTuple):
            header = record._headers[self._name] = b"".join(_packed(kind, value))
            address = ctypes.cast(ctypes.c_char_p(header), ctypes.c_void_p).value or 0
        else:
            address = id(value)
        vars(record)[self._name], record._words[self._index] = value, address


def _packed(kind: Any, value: Any) -> Iterator[bytes]:
    """A value as numba lays it out in memory. A tuple must not have two booleans in a row."""
    if isinstance(kind, types.Array):
        layout = value.dtype, value.ndim, value.flags.c_contiguous
        if layout != (_numpy_type(kind.dtype), kind.ndim, True):
            raise TypeError(f"the field needs a contiguous {kind}")
        owner = 0, 0  # none, so that kernels count no references to it
        header = *owner, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides
        yield struct.pack(f"{len(header)}q", *header)
    elif isinstance(kind, types.BaseTuple):
        for member in zip(kind, value, strict=True):
            yield from _packed(*member)
    else:
        yield struct.pack("d" if kind == types.float64 else "q", value)


_numpy_type = cache(as_dtype)


@cache
def _fields_of(cls: type) -> dict[str, tuple[int, Any]]:
    """The index and the numba type of each field, by name."""
    hints = get_type_hints(cls, include_extras=True)
    names = _dataclass_fields(cls)
    return {name: (index, _numba_type(hints[name])) for index, name in enumerate(names)}


def _numba_type(annotation: Any) -> Any:
    """For the annotation of a field, or of a kernel's argument."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return types.Array(numba.from_dtype(np.dtype(arguments[1])), arguments[2], "C")
    if origin is Callable:
        result = _numba_type(arguments[1] or NoneType)
        return _KernelType(signature(result, *map(_numba_type, arguments[0])))
    if origin is tuple:
        return types.BaseTuple.from_types([_numba_type(member) for member in arguments])
    if annotation is PythonFunction:
        return _PythonFunctionType(signature(types.none, types.int64))
    if issubclass(annotation, Struct):
        return annotation._numba_type_
    if issubclass(annotation, tuple):
        hints = get_type_hints(annotation, include_extras=True)
        members = [_numba_type(member) for member in hints.values()]
        return types.BaseTuple.from_types(members, annotation)
    return _NUMBERS[annotation]


# The rest teaches numba those types, through its extension interface.


class _StructType(types.Type):
    def __init__(self, declared: type) -> None:
        self.declared = declared
        super().__init__(f"{declared.__module__}.{declared.__name__}")


class _FunctionType(types.Callable):
    """A pointer to a function with a fixed signature. Its two kinds are called differently."""

    def __init__(self, declared: Any) -> None:
        self.signature = declared
        super().__init__(f"{type(self).__name__}{declared}")

    def get_call_type(self, context: Any, arguments: Any, _keywords: Any) -> Any:
        wanted = self.signature.args
        if len(arguments) == len(wanted) and all(map(context.can_convert, arguments, wanted)):
            return self.signature.replace(recvr=self)
        return None

    def get_call_signatures(self) -> Any:
        return [self.signature], False

    def get_impl_key(self, _signature: Any) -> Any:
        return type(self)


class _KernelType(_FunctionType):
    pass


class _PythonFunctionType(_FunctionType):
    pass


@extending.register_model(_StructType)
@extending.register_model(_KernelType)
@extending.register_model(_PythonFunctionType)
class _PointerModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.unbox(_StructType)
def _unbox(_kind: Any, record: Any, unboxer: Any) -> Any:
    """Turn a Python argument into the pointer that the kernel receives."""
    address = unboxer.pyapi.object_getattr_string(record, "_address")
    pointer = unboxer.builder.bitcast(unboxer.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    unboxer.pyapi.decref(address)
    return extending.NativeValue(pointer)


@type_attributes
class _FieldTypes(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, kind: _StructType, name: str) -> Any:
        return _fields_of(kind.declared).get(name, (None, None))[1]


def _field_pointer(context: Any, builder: Any, record: Any, index: int, kind: Any) -> Any:
    """To a field's value, which for an array or a tuple lies outside the record."""
    word, pointer = builder.gep(record, [_WORD(index)]), context.get_data_type(kind).as_pointer()
    if isinstance(kind, types.Array | types.BaseTuple):
        return builder.load(builder.bitcast(word, pointer.as_pointer()))
    return builder.bitcast(word, pointer)


@extending.lower_getattr_generic(_StructType)
def _read_field(context: Any, builder: Any, owner: _StructType, record: Any, name: str) -> Any:
    index, kind = _fields_of(owner.declared)[name]
    pointer = _field_pointer(context, builder, record, index, kind)
    return context.unpack_value(builder, kind, pointer)


@extending.lower_setattr_generic(_StructType)
def _write_field(context: Any, builder: Any, types_: Any, values: Any, name: str) -> None:
    index, kind = _fields_of(types_.args[0].declared)[name]
    value = context.cast(builder, values[1], types_.args[1], kind)
    pointer = _field_pointer(context, builder, values[0], index, kind)
    context.pack_value(builder, kind, value, pointer)


@extending.lower_builtin(_KernelType, _KernelType, types.VarArg(types.Any))
def _call_kernel(context: Any, builder: Any, types_: Any, values: Any) -> Any:
    """By numba's own calling convention, which passes an exception on to the caller."""
    convention, result, arguments = context.call_conv, types_.return_type, types_.args[1:]
    shape = convention.get_function_type(result, arguments)
    function = builder.bitcast(values[0], shape.as_pointer())
    status, value = convention.call_function(builder, function, result, arguments, values[1:])
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return value


@extending.lower_builtin(_PythonFunctionType, _PythonFunctionType, types.int64)
def _call_python(context: Any, builder: Any, _types: Any, values: Any) -> Any:
    python, (function, number) = context.get_python_api(builder), values
    with builder.if_then(cgutils.is_not_null(builder, function)):
        argument = python.long_from_longlong(number)
        result = python.call_function_objargs(builder.bitcast(function, python.pyobj), [argument])
        python.decref(argument)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        python.decref(result)
    return context.get_dummy_value()
