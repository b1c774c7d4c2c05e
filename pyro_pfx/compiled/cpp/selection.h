// Resampling and its gradient; operators.py has each function in torch.
// Tensors are contiguous (particles, batch). Whatever the weights hold, every index is in range.

namespace pfx {

// `Width` neighbouring filters of a batch, which share cache lines.
template <int Width, typename Weight>
struct Filters {
  const Weight* weights;
  int64_t particles, batch;

  // Writes floor(count * (weight of the particles before i) / total + offset) = place as
  // index[place] = i, and fills the gaps. Of particles with one place, the last has the weight.
  void spaced_points(const double* offsets, int64_t count, int32_t* index) const {
    int fraction = 61;  // in fixed point, since integers are summed three times as fast
    for (int64_t rest = count; rest; rest >>= 1) fraction--;
    const double unit = std::ldexp(1.0, fraction);
    double scale[Width];
    uint64_t position[Width];
    int64_t last[Width];
    for (int b = 0; b < Width; b++) {
      scale[b] = count * unit / total(b);
      position[b] = offsets[b] * unit;
      last[b] = last_live(b);
    }
    for (int64_t i = 0; i < particles; i++) {
      for (int b = 0; b < Width; b++) {
        const uint64_t place = position[b] >> fraction;
        if (place < uint64_t(count) && i <= last[b]) index[place * batch + b] = i;
        position[b] += int64_t(weights[i * batch + b] * scale[b] + 0.5);
      }
    }
    int32_t highest[Width] = {};
    for (int64_t place = 0; place < count; place++) {
      for (int b = 0; b < Width; b++) {
        int32_t& mark = index[place * batch + b];
        mark = highest[b] = std::max(highest[b], mark);
      }
    }
  }

  double total(int b) const {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < particles; i++) sum += weights[i * batch + b];
    return sum;
  }

  int64_t last_live(int b) const {
    int64_t last = particles - 1;
    while (last > 0 && !(weights[last * batch + b] > 0)) last--;
    return last;
  }
};

template <typename Weight>
void spaced_points(
    const Weight* weights, int64_t particles, int64_t batch, const double* offsets, int64_t count,
    int32_t* index) {
  constexpr int kWidth = 8;
  std::fill_n(index, count * batch, 0);
  if (batch == 1) return Filters<1, Weight>{weights, particles, 1}.spaced_points(offsets, count, index);
  int64_t b = 0;
  for (; b + kWidth <= batch; b += kWidth) {
    Filters<kWidth, Weight>{weights + b, particles, batch}.spaced_points(offsets + b, count, index + b);
  }
  for (; b < batch; b++) {
    Filters<1, Weight>{weights + b, particles, batch}.spaced_points(offsets + b, count, index + b);
  }
}

// A table of the first particle in each of equally long intervals narrows each search to about two.
template <typename Weight>
void locate(
    const Weight* weights, int64_t particles, int64_t batch, const double* points, int64_t count,
    int32_t* index) {
  std::vector<double> ends(particles);
  std::vector<int32_t> first(particles + 2);
  const auto interval = [&](double at) { return at > 0 ? int64_t(std::min<double>(at, particles)) : 0; };
  for (int64_t b = 0; b < batch; b++) {
    const Filters<1, Weight> filter{weights + b, particles, batch};
    const double scale = particles / filter.total(0);
    const int64_t last = filter.last_live(0);
    std::fill(first.begin(), first.end(), last);
    double sum = 0;
    for (int64_t i = 0; i < last; i++) ends[i] = sum += weights[i * batch + b] * scale;
    ends[last] = std::numeric_limits<double>::quiet_NaN();  // which no point is past
    for (int64_t i = last - 1; i >= 0; i--) first[interval(ends[i])] = i;
    for (int64_t k = particles; k >= 0; k--) first[k] = std::min(first[k], first[k + 1]);
    for (int64_t m = 0; m < count; m++) {
      const double at = points[m * batch + b] * particles;
      const int32_t* range = &first[interval(at)];
      const double* end = &ends[range[0]];
      end += *end <= at;  // without a branch, which would be mispredicted
      end += *end <= at;
      if (*end <= at) end = std::upper_bound(end, &std::as_const(ends)[range[1]], at);
      index[m * batch + b] = end - ends.data();
    }
  }
}

template <typename Value>
void add_rows(AtenTensorHandle sum, AtenTensorHandle base, AtenTensorHandle index, AtenTensorHandle rows) {
  const int64_t size = ask(aoti_torch_get_numel, base), height = ask(aoti_torch_get_sizes, base)[0];
  const int64_t count = ask(aoti_torch_get_numel, index), width = height ? size / height : 0;
  const int64_t* places = data<int64_t>(index);
  const Value* row = data<Value>(rows);
  Value* total = data<Value>(sum);
  std::copy_n(data<Value>(base), size, total);
  for (int64_t m = 0; m < count; m++, row += width) {
    const int64_t place = places[m] < 0 ? places[m] + height : places[m];
    if (place < 0 || place >= height) throw std::out_of_range("an index is out of range");
    for (int64_t j = 0; j < width; j++) total[place * width + j] += row[j];
  }
}

inline bool is_double(AtenTensorHandle tensor) {
  return ask(aoti_torch_get_dtype, tensor) == aoti_torch_dtype_float64();
}

template <typename Select>
AOTITorchError select(
    AtenTensorHandle index, AtenTensorHandle weights, AtenTensorHandle draws, Select function) {
  const int64_t* sizes = ask(aoti_torch_get_sizes, weights);
  const int64_t count = ask(aoti_torch_get_sizes, index)[0];
  const auto apply = [&](const auto* values) {
    function(values, sizes[0], sizes[1], data<double>(draws), count, data<int32_t>(index));
  };
  is_double(weights) ? apply(data<double>(weights)) : apply(data<float>(weights));
  return AOTI_TORCH_SUCCESS;
}

}  // namespace pfx

// Inductor calls a function under its own name only if that has this prefix.
template <typename... Tensors>
AOTITorchError aoti_torch_pfx_spaced_points(const Tensors&... tensors) {
  return pfx::select(tensors..., [](auto... arguments) { pfx::spaced_points(arguments...); });
}

template <typename... Tensors>
AOTITorchError aoti_torch_pfx_locate(const Tensors&... tensors) {
  return pfx::select(tensors..., [](auto... arguments) { pfx::locate(arguments...); });
}

template <typename... Tensors>
AOTITorchError aoti_torch_pfx_add_rows(AtenTensorHandle sum, const Tensors&... tensors) {
  (pfx::is_double(sum) ? pfx::add_rows<double> : pfx::add_rows<float>)(sum, tensors...);
  return AOTI_TORCH_SUCCESS;
}
