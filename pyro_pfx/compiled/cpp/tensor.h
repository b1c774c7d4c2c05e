// Reads tensors through torch's stable C interface.

#include <Python.h>
#include <torch/csrc/inductor/aoti_runtime/utils.h>

#include <algorithm>

namespace pfx {

using torch::aot_inductor::RAIIAtenTensorHandle;

template <typename Result>
Result ask(AOTITorchError (*question)(AtenTensorHandle, Result*), AtenTensorHandle tensor) {
  Result result;
  AOTI_TORCH_ERROR_CODE_CHECK(question(tensor, &result));
  return result;
}

template <typename Element = char>
Element* data(AtenTensorHandle tensor) {
  return static_cast<Element*>(ask(aoti_torch_get_data_ptr, tensor));
}

inline std::vector<int64_t> shape(AtenTensorHandle tensor) {
  const int64_t* sizes = ask(aoti_torch_get_sizes, tensor);
  return {sizes, sizes + ask(aoti_torch_get_dim, tensor)};
}

inline int64_t bytes(AtenTensorHandle tensor) {
  const int32_t dtype = ask(aoti_torch_get_dtype, tensor);
  return ask(aoti_torch_get_numel, tensor) * aoti_torch_dtype_element_size(dtype);
}

inline bool is_double(AtenTensorHandle tensor) {
  return ask(aoti_torch_get_dtype, tensor) == aoti_torch_dtype_float64();
}

inline bool is_contiguous(AtenTensorHandle tensor) {
  return ask(aoti_torch_is_contiguous, tensor);
}

// Another handle on the same tensor, for a callee that frees what it is given.
inline AtenTensorHandle share(AtenTensorHandle tensor) {
  return ask(aoti_torch_new_tensor_handle, tensor);
}

}  // namespace pfx
