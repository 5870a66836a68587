# Reads `readelf --dyn-syms -W` of one of the system's libraries, and writes the assembly and the version script of a
# stand-in to link against. Each symbol there has just one version: its newest that is no newer than `floors` allows,
# or with `fallback` set, its oldest where there is none.
#
# glibc 2.34 took libpthread and libdl into libc, and an older loader insists on the old library. So with `part` set,
# this keeps only the symbols that belong there.

function rank(version,   numbers, count) {
  count = split(substr(version, match(version, /[0-9]/)), numbers, ".")
  return numbers[1] * 1e6 + numbers[2] * 1e3 + (count > 2 ? numbers[3] : 0)
}

function family(version) { return substr(version, 1, match(version, /[0-9]/) - 1) }

function home(name) {
  if (!moved[name]) return source[name]
  return name ~ /^_*(pthread|sem)_/ ? "pthread" : name ~ /^dl/ ? "dl" : source[name]
}

BEGIN {
  for (each = split(floors, listed, " "); each > 0; --each) floor[family(listed[each])] = rank(listed[each])
}

/^From / { from = $2 }

$7 ~ /^[0-9]+$/ && split($8, parts, /@+/) == 2 && parts[2] ~ /_[0-9]/ && family(parts[2]) in floor {
  name = parts[1]
  own = rank(parts[2])
  fits = own <= floor[family(parts[2])]
  if (!fits && from == "c") is_new[name] = 1
  score = fits ? own : -own
  if ((fits || fallback) && (!(name in best) || score > best[name] || (score == best[name] && from != "c"))) {
    best[name] = score
    source[name] = from
    version[name] = parts[2]
    place[name] = from $2
    size[name] = $3
    type[name] = $4
    binding[name] = $5 == "WEAK" ? ".weak" : ".globl"
  }
}

END {
  for (name in best) moved[name] = is_new[name] && best[name] > 0
  for (name in best) {
    if (home(name) != part) continue
    # Since 2.38 the headers rename the functions that read numbers, so that those accept "0b".
    if (best[name] < 0 && name ~ /^__isoc23_/) {
      older = substr(name, 10)
      older = ("__isoc99_" older) in best ? "__isoc99_" older : older
      printf ".section .text.%s, \"ax\"; .globl %s; .hidden %s; %s: jmp %s@PLT\n", name, name, name, name, older > renamed
    }
    names[version[name]] = names[version[name]] name ";"
    # A program that copies a variable must find all of its names at one place.
    kind = type[name] == "OBJECT" ? "object" : type[name] == "TLS" ? "tls_object" : "function"
    labels[place[name]] = labels[place[name]] sprintf("%s %s; .type %s, @%s; .size %s, %s; %s:\n", binding[name], name, name, kind, name, size[name], name)
    kinds[place[name]] = kind
    if (size[name] + 0 > room[place[name]] + 0) room[place[name]] = size[name]
  }
  for (each in labels) {
    if (kinds[each] == "function") printf ".text\n%sret\n", labels[each]
    else printf "%s; .balign 32\n%s.zero %s + 1\n", kinds[each] == "object" ? ".bss" : ".section .tbss, \"awT\", @nobits", labels[each], room[each] + 0
  }
  print ".section .note.GNU-stack, \"\", @progbits"
  print ".section .note.GNU-stack, \"\", @progbits" > renamed
  print "NONE {};" > script
  for (each in names) printf "%s { %s };\n", each, names[each] > script
}
