/* Each function notes its own return address, so the record owes nothing to unwind data. */
struct record {
    void *volatile return_addresses[32];
    volatile int depth;
};

typedef void (*callback)(struct record *);

#define NOTE_RETURN_ADDRESS(record) \
    ((record)->return_addresses[(record)->depth++] = __builtin_return_address(0))

/* Follows a call, which would otherwise become a jump. */
#define KEEP_FRAME(record) ((record)->depth--)
