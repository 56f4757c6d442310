// d[b, i, j] = max over k not in {i, j} of |S[b, k, i] - S[b, k, j]|, for contiguous S and d.
//
// A block computes one TILE x TILE piece on or above the diagonal and writes its mirror image too.
// Whole numbers are exact up to 2^24 as float and 2^53 as double.

constexpr int TILE = 64;
constexpr int SIDE = 16;  // a block is SIDE x SIDE threads
constexpr int EACH = TILE / SIDE;
constexpr int DEPTH = 16;  // rows of S in shared memory at a time

__device__ inline float widen(float best, float gap) { return fmaxf(best, fabsf(gap)); }
__device__ inline double widen(double best, double gap) { return fmax(best, fabs(gap)); }

// The diagonal and whatever lies outside the matrix are read as NaN, which fmax ignores, so the
// inner loop needs no test.
template <typename T>
__device__ inline T entry(const T* matrix, int n, int k, int column) {
    const bool counts = k < n && column < n && k != column;
    return counts ? matrix[(long long)k * n + column] : T(__int_as_float(0x7fc00000));
}

template <typename T>
__device__ void max_difference(const T* square, T* out, int n) {
    __shared__ T left[DEPTH][TILE];
    __shared__ T right[DEPTH][TILE];

    // The batch shares grid x with the tiles, since y and z stop at 65,535.
    const int tiles = (n + TILE - 1) / TILE;
    const unsigned pairs = tiles * (tiles + 1) / 2;
    const long long offset = (long long)(blockIdx.x / pairs) * n * n;
    int tile_row = blockIdx.x % pairs, tile_column = 0;
    while (tile_row > tile_column) tile_row -= ++tile_column;
    const int top = tile_row * TILE, side = tile_column * TILE;
    const int x = threadIdx.x, y = threadIdx.y;

    T best[EACH][EACH] = {};
    for (int first = 0; first < n; first += DEPTH) {
        for (int at = y * SIDE + x; at < DEPTH * TILE; at += SIDE * SIDE) {
            const int k = at / TILE, column = at % TILE;
            left[k][column] = entry(square + offset, n, first + k, top + column);
            right[k][column] = entry(square + offset, n, first + k, side + column);
        }
        __syncthreads();
#pragma unroll
        for (int k = 0; k < DEPTH; ++k)
#pragma unroll
            for (int r = 0; r < EACH; ++r)
#pragma unroll
                for (int c = 0; c < EACH; ++c)
                    best[r][c] = widen(best[r][c], left[k][y + r * SIDE] - right[k][x + c * SIDE]);
        __syncthreads();
    }

#pragma unroll
    for (int r = 0; r < EACH; ++r)
#pragma unroll
        for (int c = 0; c < EACH; ++c) {
            const int i = top + y + r * SIDE, j = side + x + c * SIDE;
            if (i >= n || j >= n) continue;
            out[offset + (long long)i * n + j] = best[r][c];
            if (top != side) out[offset + (long long)j * n + i] = best[r][c];
        }
}
