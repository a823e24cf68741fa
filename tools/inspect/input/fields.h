// Reading the runtime's JSON, which may be damaged. Each function throws a Damage that names the field.
#pragma once

#include <nlohmann/json.hpp>

#include "tools/inspect/input/report.h"

namespace stanch::inspect::fields {

using Value = nlohmann::json;

/// No true figure comes near this, and a report's worth of them can be added without overflow.
inline constexpr uint64_t kLargestNumber = uint64_t{1} << 47;

struct Damage : std::runtime_error {
  using std::runtime_error::runtime_error;
};

const Value& member(const Value& object, std::string_view name);
uint64_t as_number(const Value& value, const std::string& name, uint64_t largest = kLargestNumber);
uint64_t number(const Value& object, const std::string& name, uint64_t largest = kLargestNumber);
int64_t rate(const Value& object, const std::string& name);
const Value& collection(const Value& object, std::string_view name, Value::value_t type = Value::value_t::array);
/// Undoes the %XX escapes.
std::string text(const Value& object, const std::string& name);

std::vector<Module> modules(const Value& object);
std::vector<ReturnAddress> stack(const Value& object, const Code& code, const std::string& name = "stack");

}  // namespace stanch::inspect::fields
