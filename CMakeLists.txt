cmake_minimum_required(VERSION 3.18...3.30)
project(gnlr LANGUAGES CXX)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The CPU kernels need the vector extensions of GCC or Clang.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

include_directories(kernels/cpu)
nanobind_add_module(_cpu NOMINSIZE kernels/cpu/module.cpp kernels/cpu/runtime.cpp)
target_link_libraries(_cpu PRIVATE Threads::Threads)

# The same source, once for each instruction set; module.cpp picks one at run time.
function(add_instruction_set name)
  add_library(${name} OBJECT kernels/cpu/kernels.cpp)
  target_compile_definitions(${name} PRIVATE GNLR_ISA=${name})
  target_compile_options(${name} PRIVATE -Wall -ffp-contract=fast -fno-math-errno ${ARGN})
  target_link_libraries(_cpu PRIVATE ${name})
endfunction()

add_instruction_set(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_instruction_set(avx2 -mavx2 -mfma -mf16c)
  add_instruction_set(avx512 -mavx512f -mavx512vl -mavx512dq -mavx512bw -mfma
                      -mprefer-vector-width=512)
  target_compile_definitions(_cpu PRIVATE GNLR_X86)
endif()

install(TARGETS _cpu LIBRARY DESTINATION gnlr/backend)
