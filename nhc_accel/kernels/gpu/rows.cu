// The steps around the products. Arrays are contiguous, and there is no warp operation.
//
// Block b n + i has row i of matrix b. `recipes` holds a rank and a divisor for each matrix.

constexpr int THREADS = 64;
typedef long long index_t;

__device__ inline index_t packed_width(int n) { return (index_t)n * (n + 1) / 2; }

// The pairs i < j row by row, then the diagonal.
__device__ inline index_t packed_at(int i, int j, int n) {
    const index_t low = i < j ? i : j, high = i < j ? j : i;
    return i == j ? packed_width(n) - n + i : low * (2 * (index_t)n - 3 - low) / 2 + high - 1;
}

template <typename In, typename Out>
__device__ void unpack(const In* packed, Out* matrices, int n) {
    const int i = blockIdx.x % n;
    packed += blockIdx.x / n * packed_width(n);
    for (int j = threadIdx.x; j < n; j += THREADS)
        matrices[(index_t)blockIdx.x * n + j] = Out(packed[packed_at(i, j, n)]);
}

// Overwrites row i of d with 1 for the neighbours of i and 0 for the rest, and counts them.
//
// The threshold is found by halving a range of values. Each end snaps to a value of the row, so
// about log n passes over a row that stays in cache take the place of a sort.
template <typename T>
__device__ void select_neighbours(T* d, const int* recipes, int* counts, int n) {
    __shared__ int admitted[THREADS];
    __shared__ T below[THREADS], above[THREADS];
    const int i = blockIdx.x % n, me = threadIdx.x, wanted = recipes[2 * (blockIdx.x / n)] + 1;
    const T endless = T(__int_as_float(0x7f800000));
    T* row = d + (index_t)blockIdx.x * n;

    // The first pass admits everything, and so finds the largest value.
    T low = 0, high = endless, middle = endless;
    int count = 0;
    do {
        int own = 0;
        T largest = 0, next = endless;
        for (int j = me; j < n; j += THREADS) {
            const T value = row[j];
            if (j == i) continue;
            if (value <= middle) ++own, largest = value > largest ? value : largest;
            else next = value < next ? value : next;
        }
        admitted[me] = own, below[me] = largest, above[me] = next;
        __syncthreads();
        own = 0;
        for (int t = 0; t < THREADS; ++t) {
            own += admitted[t];
            largest = below[t] > largest ? below[t] : largest;
            next = above[t] < next ? above[t] : next;
        }
        __syncthreads();
        if (own >= wanted) high = largest, count = own;
        else low = next;
        middle = low + (high - low) / 2;
        if (!(middle < high)) middle = low;
    } while (low < high && count > wanted);

    for (int j = me; j < n; j += THREADS) row[j] = j != i && row[j] <= high;
    if (me == 0) counts[blockIdx.x] = count;
}

// (R + R^T) / 2 as packed triangles, from each row's sum over its neighbours.
template <typename T>
__device__ void symmetric_means(const T* sums, const int* counts, const int* recipes,
                                double* packed, int n) {
    const index_t b = blockIdx.x / n;
    const int i = blockIdx.x % n;
    const double own = counts[blockIdx.x], scale = 2.0 * recipes[2 * b + 1] * own;
    sums += b * n * n;
    for (int j = i + threadIdx.x; j < n; j += THREADS) {
        const double other = counts[b * n + j];
        const double crossed = sums[(index_t)i * n + j] * other + sums[(index_t)j * n + i] * own;
        packed[b * packed_width(n) + packed_at(i, j, n)] = crossed / (scale * other);
    }
}

// sqrt(n) Z of test b, whose two groups are the packed rows 2 b and 2 b + 1.
template <typename T>
__device__ void standardise(const T* sums, const double* estimates, const int* recipes, double* Z,
                            int n) {
    const index_t b = blockIdx.x / n, width = packed_width(n);
    const int i = blockIdx.x % n;
    const double m0 = recipes[4 * b + 1], m1 = recipes[4 * b + 3];
    const double share0 = 1 / m0, share1 = 1 / m1, pooled_share = 1 / (m0 * m1 * (m0 + m1));
    for (int j = threadIdx.x; j < n; j += THREADS) {
        const index_t at = 2 * b * width + packed_at(i, j, n);
        const double p0 = estimates[at], p1 = estimates[at + width];
        const double sum0 = sums[at], sum1 = sums[at + width], both = sum0 + sum1;
        double variance = p0 * (1 - p0) * share0 + p1 * (1 - p1) * share1;
        if (!(variance > 0)) variance = both * (m0 + m1 - both) * pooled_share;
        if (!(variance > 0)) variance = 1;
        Z[(index_t)blockIdx.x * n + j] = (sum0 * m1 - sum1 * m0) / (sqrt(variance) * (m0 * m1));
    }
}

// totals[b] is the sum of the rows sets[sets[b]] to sets[sets[b + 1] - 1]. Here each thread has
// one column.
template <typename In, typename Out>
__device__ void add_rows(const In* matrix, const index_t* sets, Out* totals, int width) {
    const index_t parts = (width + THREADS - 1) / THREADS, b = blockIdx.x / parts;
    const index_t column = blockIdx.x % parts * THREADS + threadIdx.x;
    if (column < width) {
        Out total = 0;
        for (index_t k = sets[b]; k < sets[b + 1]; ++k) total += matrix[sets[k] * width + column];
        totals[b * width + column] = total;
    }
}
