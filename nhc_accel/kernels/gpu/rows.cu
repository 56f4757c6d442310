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

// The columns of `Tally` for column j of square matrix b, and the means of its pairs i < j.
//
// What counts as rounding depends on the whole matrix. So this runs twice, and `totals` holds the
// sums over the columns of the first run.
constexpr int TALLIES = 11;
constexpr double ROUNDING = 1e-5;

__device__ inline double size_of(double x) { return x < 0 ? -x : x; }

template <typename T>
__device__ void tally_columns(const T* matrices, const double* totals, double* tallies,
                              double* means, int n) {
    const index_t parts = (n + THREADS - 1) / THREADS, b = blockIdx.x / parts;
    const int j = blockIdx.x % parts * THREADS + threadIdx.x;
    if (j >= n) return;
    const double endless = __int_as_float(0x7f800000), count = totals[b * TALLIES];
    const double usual = totals[b * TALLIES + 1] / (count > 0 ? count : 1);
    const double zero = ROUNDING * (usual < 1 ? usual : 1);
    matrices += b * n * n;
    means += b * packed_width(n);
    double total = 0, largest = 0, pair_total = 0;
    int nonzero = 0, not_binary = 0, negative = 0, asymmetric = 0, below = 0, pairs = 0, edges = 0;
    // Unrolled, its many sums would not fit in the registers.
#pragma unroll 1
    for (int i = 0; i < n; ++i) {
        if (i == j) continue;
        const double x = matrices[(index_t)i * n + j], y = matrices[(index_t)j * n + i];
        const double size = x == x ? size_of(x) : endless;
        nonzero += x != 0, total += size, largest = size > largest ? size : largest;
        not_binary += size > zero && size_of(x - 1) > ROUNDING;
        negative += x < -ROUNDING * usual;
        asymmetric += size_of(x - y) > ROUNDING * (size + size_of(y) + usual);
        below += i > j && x != 0, edges += x != 0 || y != 0;
        if (i < j) {
            pairs += x != -y, pair_total += size_of(x + y) / 2;
            means[packed_at(i, j, n)] = x / 2 + y / 2;
        }
    }
    means[packed_at(j, j, n)] = 0;
    const double loop = size_of(matrices[(index_t)j * n + j]);
    double* out = tallies + (b * n + j) * TALLIES;
    out[0] = nonzero, out[1] = total, out[2] = largest, out[3] = not_binary, out[4] = negative;
    out[5] = asymmetric, out[6] = below, out[7] = pairs, out[8] = pair_total;
    out[9] = edges == 0, out[10] = loop > 0 && loop < endless;
}

// Each point's silhouette, its square and its summed distance to its own cluster, at each cut.
//
// Row k of `running` sums the distances from the first k points of the dendrogram's order. `table`
// holds the number of cuts, each point's place in that order, and then the runs.
template <typename T>
__device__ void cut_widths(const T* running, const index_t* table, T* out, int n) {
    const int point = blockIdx.x * THREADS + threadIdx.x;
    if (point >= n) return;
    const index_t place = table[1 + point], *runs = table + 1 + n;
    const T noise = 8 * 0x1p-52 * running[(index_t)n * n + point];
    T outside = T(__int_as_float(0x7f800000)), own_sum = 0, own_size = 1;
    for (index_t cut = 0; cut < table[0]; ++cut) {
        for (int half = 0; half < 2; ++half) {
            const index_t start = runs[3 * cut + half], stop = runs[3 * cut + half + 1];
            T sum = running[stop * n + point] - running[start * n + point];
            sum = sum > noise ? sum : 0;
            if (start <= place && place < stop) own_sum = sum, own_size = stop - start;
            else if (sum / (stop - start) < outside) outside = sum / (stop - start);
        }
        const T inside = own_sum / (own_size > 1 ? own_size - 1 : 1);
        const T larger = inside > outside ? inside : outside;
        const T width = own_size > 1 && larger > 0 ? (outside - inside) / larger : 0;
        T* row = out + 3 * cut * n + point;
        row[0] = width, row[n] = width * width, row[2 * (index_t)n] = own_sum;
    }
}

// What a round of Ward's merges makes of cluster i. `clusters` has the rows of portable/ward.py:
// sizes, partners, costs and heights.
template <typename T>
struct Merge {
    index_t other;  // the cluster that it merges with, or itself
    T together, share, paid;
    bool stays;

    __device__ Merge(const T* clusters, int i, int n) {
        const T size = clusters[i];
        const index_t partner = clusters[n + i];
        const bool merging = size > 0 && partner != i && clusters[n + partner] == i;
        const T added = merging ? clusters[partner] : 0;
        other = merging ? partner : i, stays = size > 0 && other >= i;
        together = size_of(size) + added;
        share = merging ? added / together : 0, paid = merging ? clusters[2 * n + i] : 0;
    }

    // The squared distance of a point from its mean, given those from its two parts.
    __device__ T from_parts(T own, T others) const {
        return share > 0 ? own * (1 - share) + others * share - paid / (2 * together) : own;
    }
};

// One round of Ward's merges. Block i makes row i of the new squared distances, and finds its
// cheapest partner.
template <typename T>
__device__ void merge_clusters(const T* old, const T* clusters, T* squares, T* after, int n) {
    __shared__ T costs[THREADS];
    __shared__ int partners[THREADS];
    const int i = blockIdx.x, me = threadIdx.x;
    const Merge<T> row(clusters, i, n);
    const T *own = old + (index_t)i * n, *other = old + row.other * n;
    T least = T(__int_as_float(0x7f800000));
    int partner = row.stays ? i : int(clusters[n + i]);
    for (int j = me; j < n; j += THREADS) {
        T square = 0;
        if (row.stays && j != i) {
            const Merge<T> column(clusters, j, n);
            if (column.stays) {
                square = column.from_parts(row.from_parts(own[j], other[j]),
                                           row.from_parts(own[column.other], other[column.other]));
                const T cost = square / (0.5 / row.together + 0.5 / column.together);
                if (cost < least) least = cost, partner = j;
            }
        }
        squares[(index_t)i * n + j] = square;
    }
    costs[me] = least, partners[me] = partner;
    __syncthreads();
    if (me > 0) return;
    for (int t = 1; t < THREADS; ++t)
        if (costs[t] < least || (costs[t] == least && partners[t] < partner))
            least = costs[t], partner = partners[t];
    const T *heights = clusters + 3 * n;
    const T below = heights[i] > heights[row.other] ? heights[i] : heights[row.other];
    after[i] = row.stays ? row.together : -row.together, after[n + i] = partner;
    after[2 * n + i] = least, after[3 * n + i] = row.paid > below ? row.paid : below;
}
