// The program of early-thread.c.

int early_threads(void);

int main(void) { return early_threads() > 0 ? 0 : 1; }
