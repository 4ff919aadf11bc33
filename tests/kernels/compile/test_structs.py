from collections.abc import Callable

import numpy as np
import pytest

from kernels.compile.arrays import Doubles2D
from kernels.compile.decorators import borrowing_kernel
from kernels.compile.structs import ABSENT, PythonFunction, Struct, compile_as_annotated
from kernels.swarm.space import Box


class Counter(Struct):
    calls: int = 0
    is_odd: bool = False


class Record(Struct):
    counter: Counter
    scale: float
    box: Box
    values: Doubles2D
    transform: Callable[["Record", float], float] = ABSENT
    report: PythonFunction = ABSENT


@borrowing_kernel
def scaled(record: Record, value: float) -> float:
    if value < 0:
        raise ValueError("negative")
    return record.scale * value + record.box.height


@borrowing_kernel
def transform_last_row(record: Record) -> None:
    for column in range(record.values.shape[1]):
        record.values[-1, column] = record.transform(record, record.values[-1, column])
    record.counter.calls += 1
    record.counter.is_odd = record.counter.calls % 2 == 1
    record.report(record.counter.calls)


@pytest.fixture
def record():
    values = np.arange(6.0).reshape(2, 3)
    return Record(counter=Counter(), scale=2, box=Box(1, 0.5), values=values, transform=scaled)


def test_python_and_kernels_see_each_others_changes(record):
    transform_last_row(record)
    assert record.values.tolist() == [[0, 1, 2], [6.5, 8.5, 10.5]]
    assert (record.counter.calls, record.counter.is_odd) == (1, True)
    reported = []
    record.scale, record.values, record.report = 10, np.ones((1, 1)), reported.append
    compile_as_annotated(transform_last_row)(record)
    assert (record.values.item(), record.counter.is_odd, reported) == (10.5, False, [2])
    assert len(transform_last_row.signatures) == 1


def test_an_error_in_a_kernel_that_is_called_through_a_field_reaches_python(record):
    record.values[1, 1] = -1
    with pytest.raises(ValueError, match="negative"):
        transform_last_row(record)


@pytest.mark.parametrize("values", [np.ones(3), np.ones((2, 2), int), np.ones((3, 3)).T])
def test_an_array_that_a_kernel_would_misread_is_refused(record, values):
    with pytest.raises(TypeError, match="contiguous"):
        record.values = values
