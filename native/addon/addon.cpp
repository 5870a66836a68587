// N-API glue. Arguments are validated in TypeScript.

#include <napi.h>

#include <cstdint>
#include <exception>
#include <string>
#include <system_error>
#include <utility>
#include <vector>

#include "child.hpp"
#include "heaps.hpp"
#include "own_anvil.hpp"
#include "process.hpp"

namespace heapsmith::addon {
namespace {

Napi::Value to_js(Napi::Env env, double number) { return Napi::Number::New(env, number); }

Napi::Value to_js(Napi::Env env, const Output& output) {
  Napi::Object result = Napi::Object::New(env);
  result["stdout"] = output.out;
  result["stderr"] = output.error;
  result["report"] = output.report;
  return result;
}

Napi::Value to_js(Napi::Env env, const FileRights& rights) {
  Napi::Object result = Napi::Object::New(env);
  result["nosuid"] = rights.nosuid;
  result["capabilities"] =
      Napi::Buffer<char>::Copy(env, rights.capabilities.data(), rights.capabilities.size());
  return result;
}

Napi::Value to_js(Napi::Env env, const Written& written) {
  Napi::Object result = Napi::Object::New(env);
  result["error"] = written.error;
  result["bytes"] = Napi::Buffer<char>::Copy(env, written.bytes.data(), written.bytes.size());
  return result;
}

Napi::Value to_js(Napi::Env env, const std::optional<OwnAnvil>& anvil) {
  if (!anvil) {
    return env.Undefined();
  }
  Napi::Object result = Napi::Object::New(env);
  result["path"] = anvil->path;
  result["liveBytes"] = static_cast<double>(anvil->live);
  result["keptBytes"] = static_cast<double>(anvil->kept);
  result["returnedBytes"] = static_cast<double>(anvil->returned);
  return result;
}

/// Runs `Work` on the thread pool and settles a promise with its result. Keep it short: an exit waits for it.
template <class Work>
class Background : public Napi::AsyncWorker {
 public:
  Background(Napi::Env env, Work work) : AsyncWorker(env), work_(std::move(work)), deferred_(env) {}

  Napi::Promise start() {
    Queue();
    return deferred_.Promise();
  }

 private:
  void Execute() override { result_ = work_(); }
  void OnOK() override { deferred_.Resolve(to_js(Env(), result_)); }
  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  Work work_;
  decltype(std::declval<Work>()()) result_{};
  Napi::Promise::Deferred deferred_;
};

/// The worker deletes itself when it has settled the promise.
template <class Work>
Napi::Value in_background(Napi::Env env, Work work) {
  return (new Background<Work>(env, std::move(work)))->start();
}

template <class Convert>
auto to_vector(const Napi::Value& value, Convert convert) {
  const auto array = value.As<Napi::Array>();
  std::vector<decltype(convert(value))> items;
  items.reserve(array.Length());
  for (std::uint32_t index = 0; index < array.Length(); ++index) {
    items.push_back(convert(array.Get(index)));
  }
  return items;
}

/// Buffers carry the arguments that are not valid UTF-8.
Strings to_strings(const Napi::Value& value) {
  return to_vector(value, [](const Napi::Value& item) {
    if (item.IsBuffer()) {
      const auto bytes = item.As<Napi::Buffer<char>>();
      return std::string(bytes.Data(), bytes.Length());
    }
    return item.As<Napi::String>().Utf8Value();
  });
}

/// Gives what `work` returns to JavaScript, or what it throws.
template <class Work>
Napi::Value at_once(Napi::Env env, Work work) {
  try {
    return to_js(env, work());
  } catch (const std::system_error& error) {
    throw Napi::Error::New(env, error.what());
  }
}

Napi::Value js_start_child(const Napi::CallbackInfo& info) {
  return at_once(info.Env(), [&] { return start_child(to_strings(info[0]), to_strings(info[1])); });
}

Napi::Value js_watch_child(const Napi::CallbackInfo& info) {
  return at_once(info.Env(), [&] { return watch_child(info[0].As<Napi::Number>()); });
}

Napi::Value js_end_child(const Napi::CallbackInfo& info) {
  return at_once(info.Env(), [&] { return end_child(info[0].As<Napi::Number>()); });
}

Napi::Value js_file_rights(const Napi::CallbackInfo& info) {
  return at_once(info.Env(), [&] { return file_rights(info[0].As<Napi::String>()); });
}

Napi::Value js_page_fault_seconds(const Napi::CallbackInfo& info) {
  return in_background(info.Env(), page_fault_seconds);
}

Napi::Value js_process_anvil(const Napi::CallbackInfo& info) { return to_js(info.Env(), own_anvil()); }

Napi::Value js_ask_anvil_to_write(const Napi::CallbackInfo& info) {
  return in_background(info.Env(),
                       [name = info[0].As<Napi::String>().Utf8Value()] { return ask_anvil_to_write(name); });
}

Napi::Value js_ask_anvil_to_change(const Napi::CallbackInfo& info) {
  return to_js(info.Env(), ask_anvil_to_change(info[0].As<Napi::String>(), info[1].As<Napi::String>()));
}

void js_replace_process(const Napi::CallbackInfo& info) {
  const auto to_int = [](const Napi::Value& item) { return item.As<Napi::Number>().Int32Value(); };
  try {
    replace_process(to_strings(info[0]), to_strings(info[1]), to_vector(info[2], to_int));
  } catch (const std::exception& error) {
    throw Napi::Error::New(info.Env(), error.what());
  }
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports["startChild"] = Napi::Function::New(env, js_start_child);
  exports["watchChild"] = Napi::Function::New(env, js_watch_child);
  exports["endChild"] = Napi::Function::New(env, js_end_child);
  exports["fileRights"] = Napi::Function::New(env, js_file_rights);
  exports["pageFaultSeconds"] = Napi::Function::New(env, js_page_fault_seconds);
  exports["processAnvil"] = Napi::Function::New(env, js_process_anvil);
  exports["askAnvilToWrite"] = Napi::Function::New(env, js_ask_anvil_to_write);
  exports["askAnvilToChange"] = Napi::Function::New(env, js_ask_anvil_to_change);
  exports["replaceProcess"] = Napi::Function::New(env, js_replace_process);
  export_heaps(env, exports);
  export_reservations(env, exports);
  export_compacting_heap(env, exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(heapsmith, initialize)

}  // namespace heapsmith::addon
