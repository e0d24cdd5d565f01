NNJIT ?= nnjit
BUILD ?= build
CFLAGS ?= -std=c99 -O2 -Wall -Wextra

$(BUILD)/classify: classify.c $(BUILD)/mnist.o
	$(CC) $(CFLAGS) -I$(BUILD) $^ -o $@

# Writes mnist.h too.
$(BUILD)/mnist.o: ../mnist/mnist.nnl ../mnist/weights.npz
	$(NNJIT) compile $< --emit obj -o $@
