"""Evaluates a tree by its machine code."""

import ctypes

import numpy as np

from kernels.compile.target import WIDTH
from kernels.formulas.lowering import OverArrays
from kernels.formulas.passes import FoldConstants
from kernels.formulas.tree import Variable


def compiled(tree, **variables):
    constants = FoldConstants()
    address = OverArrays(constants(tree), tuple(map(Variable, variables))).address()
    given = np.array(np.broadcast_arrays(*variables.values()), float)
    padded, length = np.append(given, np.zeros(WIDTH)), given.shape[1]
    results, numbers = np.empty(length + WIDTH), np.array(constants.numbers, float)
    function = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 5)(address)
    function(padded.ctypes.data, results.ctypes.data, length, numbers.ctypes.data)
    return results[:length]
