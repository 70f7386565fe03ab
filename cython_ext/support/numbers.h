// Reading a number several times as fast as Python does, with the same rounding.
#pragma once
#include <charconv>
#include <cstdint>

namespace native {

// False unless all the text is one number as C writes it, and where the library lacks from_chars.
inline bool read_plain_number(const uint8_t* text, int64_t size, double* value) {
#ifdef __cpp_lib_to_chars
  const char* start = reinterpret_cast<const char*>(text);
  const auto [end, error] = std::from_chars(start, start + size, *value);
  return error == std::errc() && end == start + size;
#else
  return false;
#endif
}

}  // namespace native
