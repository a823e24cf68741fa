// The entry points that only pass their caller on, each with its number of arguments. Each entry.S defines the macros.

forward _ZnwmRKSt9nothrow_t, stanch_new_nothrow, 2
forward _ZnamRKSt9nothrow_t, stanch_new_array_nothrow, 2
forward _ZnwmSt11align_val_t, stanch_new_aligned, 2
forward _ZnamSt11align_val_t, stanch_new_array_aligned, 2
forward _ZnwmSt11align_val_tRKSt9nothrow_t, stanch_new_aligned_nothrow, 3
forward _ZnamSt11align_val_tRKSt9nothrow_t, stanch_new_array_aligned_nothrow, 3

forward calloc, stanch_calloc, 2
forward realloc, stanch_realloc, 2
forward reallocarray, stanch_reallocarray, 3
forward posix_memalign, stanch_posix_memalign, 3
forward aligned_alloc, stanch_aligned_alloc, 2
forward memalign, stanch_memalign, 2
forward valloc, stanch_valloc, 1
forward pvalloc, stanch_pvalloc, 1
forward mallocx, stanch_mallocx, 2
forward rallocx, stanch_rallocx, 3
forward stanch_request_v1, stanch_serve_request, 3

// Programs that wrap malloc reach glibc's through these names, and mix the results with what they did not wrap.
alias __libc_malloc, malloc
alias __libc_free, free
alias cfree, free
alias __libc_calloc, calloc
alias __libc_realloc, realloc
alias __libc_memalign, memalign
alias __libc_valloc, valloc
alias __libc_pvalloc, pvalloc
