// CuPy's own header needs CUDA's. Threads take turns here, so a plain addition is atomic.
template <typename T, typename V> inline T atomicAdd(T* place, V value) {
    const T old = *place;
    *place += value;
    return old;
}
