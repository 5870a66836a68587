#pragma once

/* For a program that is linked with libanvil.so or libanvil.a, which is then its malloc. All of it is
 * thread-safe. */

/* NOLINTBEGIN(modernize-*) */
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

/* The usable bytes of the live blocks. Free ones in the caches of other threads count too. */
size_t anvil_live_bytes(void);

/* Free memory that is held for later blocks. */
size_t anvil_kept_bytes(void);

/* All that has been given back to the system since the start. */
size_t anvil_returned_bytes(void);

/* Whether Anvil made a live block, which may be of any allocator. */
int anvil_owns(const void* block);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif
/* NOLINTEND(modernize-*) */
