// Resampling and its gradient; operators.py has each function in torch. Weights are contiguous
// (particles, batch). Whatever they hold, every index is in range.

namespace pfx {

// `Width` neighbouring filters of a batch, which share cache lines.
template <int Width, typename Weight>
struct Filters {
  const Weight* weights;
  int64_t particles, batch;

  double total(int b) const {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < particles; i++) sum += weights[i * batch + b];
    return sum;
  }

  // Rounding may leave room after the last live particle, which must go to no other.
  int64_t last_live(int b) const {
    int64_t last = particles - 1;
    while (last > 0 && !(weights[last * batch + b] > 0)) last--;
    return last;
  }

  // Each particle marks the place where its copies start, in an `index` of zeros. One that gets
  // none is overwritten by the next. Positions are in fixed point, since integers sum faster.
  void spaced_points(const double* offsets, int64_t count, int32_t* index) const {
    const int fraction = 60 - std::ilogb(double(count));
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
    fill_gaps(index, count, batch);
  }

  static void fill_gaps(int32_t* marks, int64_t count, int64_t stride) {
    int32_t highest[Width] = {};
    for (int64_t place = 0; place < count; place++, marks += stride) {
      for (int b = 0; b < Width; b++) marks[b] = highest[b] = std::max(highest[b], marks[b]);
    }
  }
};

template <typename Weight>
void spaced_points(
    const Weight* weights, int64_t particles, int64_t batch, const double* offsets, int64_t count,
    int32_t* index) {
  using One = Filters<1, Weight>;
  using Eight = Filters<8, Weight>;
  std::fill_n(index, count * batch, 0);
  if (batch == 1) return One{weights, particles, 1}.spaced_points(offsets, count, index);
  int64_t b = 0;
  for (; b + 8 <= batch; b += 8) {
    Eight{weights + b, particles, batch}.spaced_points(offsets + b, count, index + b);
  }
  for (; b < batch; b++) {
    One{weights + b, particles, batch}.spaced_points(offsets + b, count, index + b);
  }
}

// A table of the particle at the start of each of equally long intervals leaves little to search.
template <typename Weight>
void locate(
    const Weight* weights, int64_t particles, int64_t batch, const double* points, int64_t count,
    int32_t* index) {
  using One = Filters<1, Weight>;
  const int64_t intervals = 2 * particles;
  const auto interval = [=](double at) { return std::min<uint64_t>(int64_t(at), intervals); };
  std::vector<double> ends(particles);
  for (int64_t b = 0; b < batch; b++) {
    const One filter{weights + b, particles, batch};
    const double scale = intervals / filter.total(0);
    const int64_t last = filter.last_live(0);
    std::vector<int32_t> first(intervals + 2);
    double sum = 0;
    for (int64_t i = 0; i < last; i++) {
      ends[i] = sum += weights[i * batch + b] * scale;
      first[interval(sum) + 1] = i + 1;
    }
    ends[last] = std::numeric_limits<double>::quiet_NaN();  // which no point is past
    One::fill_gaps(first.data(), first.size(), 1);
    for (int64_t m = 0; m < count; m++) {
      const double at = points[m * batch + b] * intervals;
      const int32_t* range = &first[interval(at)];
      double* end = &ends[range[0]];
      end += *end <= at;  // without a branch, which would be mispredicted
      end += *end <= at;
      if (*end <= at) end = std::upper_bound(end, std::max(end, &ends[range[1]]), at);
      index[m * batch + b] = end - ends.data();
    }
  }
}

template <typename Value>
void add_rows(
    AtenTensorHandle sum, AtenTensorHandle base, AtenTensorHandle index, AtenTensorHandle rows) {
  const int64_t size = ask(aoti_torch_get_numel, base), count = ask(aoti_torch_get_numel, index);
  const int64_t height = ask(aoti_torch_get_sizes, base)[0], width = height ? size / height : 0;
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

template <typename Function>
AOTITorchError select(
    AtenTensorHandle index, AtenTensorHandle weights, AtenTensorHandle draws, Function function) {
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
