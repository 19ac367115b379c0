cmake_minimum_required(VERSION 3.20)
project(nmr_array LANGUAGES NONE)

# CuPy compiles the CUDA kernels on the user's machine, so they ship as source.
install(DIRECTORY kernels/cuda DESTINATION nmr_array/kernels)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python COMPONENTS Interpreter Development.Module)
endif()
# The kernels use the vector extensions of GCC and Clang.
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR NOT Python_Development.Module_FOUND)
  message(WARNING "No GCC or Clang, or no Python headers: nmr_array will use portable code on the CPU.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)
find_package(OpenMP COMPONENTS CXX)

# One module for each instruction set; the package picks one when it is first used.
function(add_kernels name instruction_set)
  set(sources module threads vectors rows sparse dense)
  list(TRANSFORM sources REPLACE ".+" "kernels/cpu/\\0.cpp")
  nanobind_add_module(${name} NOMINSIZE NB_DOMAIN nmr_array ${sources})
  target_compile_definitions(${name} PRIVATE NMR_MODULE=${name} NMR_INSTRUCTION_SET="${instruction_set}")
  target_compile_options(${name} PRIVATE -Wall -ffp-contract=fast ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads $<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>)
  install(TARGETS ${name} LIBRARY DESTINATION nmr_array/backends/cpu)
endfunction()
set_source_files_properties(kernels/cpu/module.cpp PROPERTIES COMPILE_OPTIONS -Os)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(_baseline SSE2)
  add_kernels(_avx2 AVX2 -mavx2 -mfma)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64|ARM64")
  add_kernels(_baseline NEON)
else()
  add_kernels(_baseline generic)
endif()
