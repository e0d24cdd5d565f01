# `make run` builds the firmware and starts it on QEMU's Cortex-M4.
# `make listen` does the same with a streaming model.
#
#   make run DIGIT=3 PRECISION=int8 FLOAT_ABI=soft

NNJIT ?= nnjit
PYTHON ?= python3
DIGIT ?= 7
PRECISION ?= float32
FLOAT_ABI ?= hard
BUILD ?= build/$(PRECISION)-$(FLOAT_ABI)

# The model's target for each of GCC's values of -mfloat-abi.
TARGET_hard = --target-triple thumbv7em-none-eabihf
TARGET_softfp = --target-triple thumbv7em-none-eabi --features +fpu
TARGET_soft = --target-triple thumbv7em-none-eabi
SAMPLES_int8 = --calibration ../mnist/calibration.npy

CC = arm-none-eabi-gcc
CFLAGS = -mcpu=cortex-m4 -mfloat-abi=$(FLOAT_ABI) -std=c99 -O2 -ffreestanding -Wall -Wextra
LDFLAGS = -nostdlib -T firmware.ld -Wl,--gc-sections,--fatal-warnings
PICTURE = ../mnist/digits/$(DIGIT).pgm
FIRMWARE = $(BUILD)/digit-$(DIGIT).elf

$(FIRMWARE): main.c board.c board.h firmware.ld $(PICTURE) $(BUILD)/libmnist.a
	$(CC) $(CFLAGS) $(LDFLAGS) -I$(BUILD) -DPICTURE='"$(PICTURE)"' main.c board.c \
		-L$(BUILD) -lmnist -lgcc -o $@
	arm-none-eabi-size $@

# Writes mnist.h too.
$(BUILD)/libmnist.a: ../mnist/mnist.nnl ../mnist/weights.npz
	$(NNJIT) compile $< --emit lib -o $@ --cpu cortex-m4 $(TARGET_$(FLOAT_ABI)) \
		--precision $(PRECISION) $(SAMPLES_$(PRECISION))

$(BUILD)/listen.elf: listen.c board.c board.h firmware.ld $(BUILD)/libtone.a
	$(CC) $(CFLAGS) $(LDFLAGS) -I$(BUILD) listen.c board.c -L$(BUILD) -ltone -lgcc -o $@
	arm-none-eabi-size $@

# A .tflite file declares its own state, and would need no --state.
$(BUILD)/libtone.a: $(BUILD)/tone.onnx
	$(NNJIT) compile $< --emit lib -o $@ --cpu cortex-m4 $(TARGET_$(FLOAT_ABI)) --state 'next_*=*'

$(BUILD)/tone.onnx: make_tone.py
	$(PYTHON) $< $@

.PHONY: run listen
run: $(FIRMWARE)
listen: $(BUILD)/listen.elf
run listen:
	qemu-system-arm -machine mps2-an386 -display none -semihosting -kernel $<
