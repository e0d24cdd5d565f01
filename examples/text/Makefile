NNJIT ?= nnjit
BUILD ?= build
MODEL ?= ../../build/smollm2.onnx
CFLAGS ?= -std=c11 -O2 -Wall -Wextra

$(BUILD)/generate: generate.c $(BUILD)/liblm.a
	$(CC) $(CFLAGS) -I$(BUILD) $^ -o $@

# Writes the header too.
$(BUILD)/liblm.a: $(MODEL)
	$(NNJIT) compile $< --emit lib --name lm -o $@ \
		--state 'present.*=past.*' --dim past=0..2048 --dim length=1..64
