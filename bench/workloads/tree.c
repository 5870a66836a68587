// Builds a full binary tree by recursion, so that each node has a stack of its own, and frees its left half.
//
//   workload-tree DEPTH

#include <stdio.h>
#include <stdlib.h>

struct Node {
  struct Node* children[2];
};

// NOLINTBEGIN(misc-no-recursion)
__attribute__((noinline)) static struct Node* build(long depth) {
  struct Node* node = calloc(1, sizeof *node);
  if (node != NULL && depth > 0) {
    node->children[0] = build(depth - 1);
    node->children[1] = build(depth - 1);
  }
  return node;
}

static long destroy(struct Node* node) {
  const long count = node != NULL ? 1 + destroy(node->children[0]) + destroy(node->children[1]) : 0;
  free(node);
  return count;
}
// NOLINTEND(misc-no-recursion)

static struct Node* root;

int main(int argc, char** argv) {
  root = argc == 2 ? build(strtol(argv[1], NULL, 10)) : NULL;
  if (root == NULL) {
    return 2;
  }
  printf("%ld\n", destroy(root->children[0]));
  return 0;
}
