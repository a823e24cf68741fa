#include "tools/inspect/input/fields.h"

#include "base/text.h"

namespace stanch::inspect::fields {

const Value& member(const Value& object, std::string_view name) {
  if (!object.is_object() || !object.contains(name)) throw Damage("\"" + std::string(name) + "\" is missing");
  return object[name];
}

uint64_t as_number(const Value& value, const std::string& name, uint64_t largest) {
  if (!value.is_number_unsigned() || value.get<uint64_t>() > largest) throw Damage("\"" + name + "\" is out of range");
  return value.get<uint64_t>();
}

uint64_t number(const Value& object, const std::string& name, uint64_t largest) {
  return as_number(member(object, name), name, largest);
}

int64_t rate(const Value& object, const std::string& name) {
  if (!member(object, name).is_number_integer()) throw Damage("\"" + name + "\" is not a whole number");
  return std::clamp<int64_t>(object[name].get<int64_t>(), INT64_MIN / 2, INT64_MAX / 2);
}

const Value& collection(const Value& object, std::string_view name, Value::value_t type) {
  if (member(object, name).type() != type) throw Damage("\"" + std::string(name) + "\" has the wrong type");
  return object[name];
}

std::string text(const Value& object, const std::string& name) {
  const auto& escaped = collection(object, name, Value::value_t::string).get_ref<const std::string&>();
  std::string plain;
  for (size_t at = 0; at < escaped.size(); ++at) {
    const std::string digits = escaped[at] == '%' ? escaped.substr(at + 1, 2) : "";
    const std::optional<uint64_t> byte = leading_number(digits, 16);
    plain += byte ? static_cast<char>(*byte) : escaped[at];
    at += byte ? digits.size() : 0;
  }
  return plain;
}

std::vector<Module> modules(const Value& object) {
  std::vector<Module> modules;
  for (const Value& module : collection(object, "modules"))
    modules.push_back({text(module, "path"), text(module, "build_id")});
  return modules;
}

std::vector<ReturnAddress> stack(const Value& object, const Code& code, const std::string& name) {
  std::vector<ReturnAddress> stack;
  for (const Value& frame : collection(object, name)) {
    if (!frame.is_array() || frame.size() < 2) throw Damage("a frame of a stack is not a module and an offset");
    ReturnAddress& address = stack.emplace_back();
    if (frame[0] != -1) address.module = as_number(frame[0], "stack");
    if (address.module >= code.modules.size()) throw Damage("a stack names a module that is not listed");
    address.offset = as_number(frame[1], "stack");
    address.is_exact = frame.size() > 2;
  }
  return stack;
}

}  // namespace stanch::inspect::fields
