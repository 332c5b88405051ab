/* What DPDK's drivers do not tell or do for the kernel's interface under them.
 * Every function that gives an int gives a negative errno on failure. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum shim_setting {
	/* As `ip link set up` has it. */
	SHIM_ENABLED,
	SHIM_PROMISCUOUS,
	/* The merging of received frames, by the kernel and by the NIC. */
	SHIM_GRO,
	SHIM_LRO,
	/* The NIC takes the outer VLAN tag off a received frame. */
	SHIM_VLAN_STRIPPING,
};

/* These give 1 or 0. */
int shim_interface_get(const char *name, enum shim_setting setting);
int shim_interface_has_link(const char *name);
int shim_interface_is_ethernet(const char *name);

/* Gives 0 if there is no such interface. */
unsigned shim_interface_index(const char *name);
/* The queues that receive and send, and those that only receive. A driver that does not tell has none. */
void shim_interface_queues(const char *name, uint32_t *combined, uint32_t *receiving_only);

int shim_interface_set(const char *name, enum shim_setting setting, bool on);
/* Whether the descriptor, which may be anything, is a packet socket on that interface. */
bool shim_socket_is_on(int descriptor, const char *name);
/* The frames for which a packet socket had no room since this was last called. */
uint32_t shim_socket_drops(int descriptor);
/* Sets the first word of a BPF map whose keys and values have four bytes. */
int shim_bpf_set_word(int map, uint32_t word);
/* Keeps a descriptor, which may be anything, from the programs that this process starts. */
void shim_close_on_exec(int descriptor);
