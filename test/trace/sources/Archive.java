// `careless` never ends its Deflaters, and `careful` does. Both run long enough to be compiled.

import java.util.ArrayList;
import java.util.List;
import java.util.zip.Deflater;

public class Archive {
  static final List<Deflater> OPEN = new ArrayList<>();

  static void careless() {
    OPEN.add(new Deflater());
  }

  static void careful() {
    new Deflater().end();
  }

  public static void main(String[] words) {
    for (int round = 0; round < 400; round++) {
      careless();
      careful();
    }
    // No cleaner runs, and there is no time to write a perf map.
    Runtime.getRuntime().halt(0);
  }
}
