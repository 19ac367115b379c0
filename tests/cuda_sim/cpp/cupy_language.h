// The headers that CuPy's generated kernels include, gathered so that they are parsed only once.
#pragma once
#include "cuda_language.h"

// Makes CuPy take float16 from the toolkit's header, which also compiles for the host.
#define __CUDACC_VER_MAJOR__ 13

#include <cupy/carray.cuh>
#include <cupy/complex.cuh>
#include <cupy/atomics.cuh>
#include <cupy/math_constants.h>
