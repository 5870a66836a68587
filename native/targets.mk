# For scripts/build-targets.sh. The flags are those that binding.gyp has for the same files on x86_64 with glibc.

HEADERS := $(shell find native/include native/rust -name '*.h' -o -name '*.hpp') native/targets.mk
# zig takes the oldest glibc as a suffix.
ZIG_TARGET = -target $(subst -gnu,-gnu.2.17,$*)
# libc++ would call a function of its own where it has no exceptions.
# On ARM, stacks are walked by their frame records.
COMPILE = mkdir -p $(@D) && zig c++ $(ZIG_TARGET) -std=c++20 -O2 -g0 -Wall -Wextra $(WERROR) -Inative/include -D_GNU_SOURCE \
	'-D_LIBCPP_VERBOSE_ABORT(...)=__builtin_trap()' -fPIC -fvisibility=hidden -fno-plt -fno-exceptions -fno-rtti \
	-f$(if $(findstring aarch64,$*),no-)omit-frame-pointer -fno-stack-protector -funwind-tables -c $< -o $@
ARCHIVE = mkdir -p $(@D) && rm -f $@ && zig ar rcs $@ $<

all: $(foreach target,$(TARGETS),$(addprefix build/targets/$(target)/,libanvil.so libanvil.a libheapsmith-rust.a))

build/objects/%/shared.o: native/preload/anvil.cpp $(HEADERS)
	$(COMPILE) -DHEAPSMITH_PORTABLE
build/objects/%/archive.o: native/archive/anvil.cpp $(HEADERS)
	$(COMPILE)
build/objects/%/rust.o: native/rust/anvil.cpp $(HEADERS)
	$(COMPILE) -DHEAPSMITH_DYNAMIC_TLS

# zig has no `-z initfirst`, so the constructors of other libraries run before this one.
build/targets/%/libanvil.so: build/objects/%/shared.o
	mkdir -p $(@D) && zig cc $(ZIG_TARGET) -O2 -g0 -shared $< -o $@ \
		-Wl,-soname,libanvil.so,--as-needed,-z,nodelete,-z,defs,-z,now,-z,relro
build/targets/%/libanvil.a: build/objects/%/archive.o
	$(ARCHIVE)
build/targets/%/libheapsmith-rust.a: build/objects/%/rust.o
	$(ARCHIVE)

.SECONDARY:
.DELETE_ON_ERROR:
