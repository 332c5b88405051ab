//! The driver's symbols that cust links against, each forwarded to a `libcuda.so.1` that is loaded
//! on first use. So one binary builds without a toolkit and starts without a driver.
#![allow(non_snake_case)]

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::{LazyLock, OnceLock};

use anyhow::{Error, Result, anyhow};
use cust::error::CudaError;
use cust::sys::{
    CUcontext, CUdevice, CUdevice_attribute, CUdeviceptr, CUevent, CUfunction, CUjit_option,
    CUmodule, CUresult, CUstream,
};
use libloading::Library;

static LIBRARY: LazyLock<Result<Library, libloading::Error>> =
    // SAFETY: the driver's initialisers are fit to run on any thread, and it is never unloaded.
    LazyLock::new(|| unsafe { Library::new("libcuda.so.1") });

thread_local! {
    /// The name of the first call that has failed since [`explain`] last ran, and the driver's
    /// error code. The code is `None` if the driver lacks the call.
    static FAILURE: Cell<Option<(&'static str, Option<c_int>)>> = const { Cell::new(None) };
}

/// Loads the driver's library unless it is loaded already. Fails if no driver is installed.
pub fn load() -> Result<()> {
    use std::error::Error;
    let cause = |error: &libloading::Error| error.source().unwrap_or(error).to_string();
    LIBRARY
        .as_ref()
        .map(drop)
        .map_err(|error| anyhow!("no NVIDIA driver is installed ({})", cause(error)))
}

/// Returns the driver's function called `name`, or `None` if the driver or the function is missing.
///
/// # Safety
/// `F` must be the type of the driver's function of that name.
unsafe fn symbol<F: Copy>(name: &str) -> Option<F> {
    // SAFETY: the caller vouches for the type, and the library lives for ever.
    unsafe { LIBRARY.as_ref().ok()?.get(name).ok().map(|symbol| *symbol) }
}

/// Turns the driver's `code` into a result for cust, and notes a failure for [`explain`]. A newer
/// driver has codes that cust's enum lacks, so cust is told only that the call failed.
fn outcome(call: &'static str, code: Option<c_int>) -> CUresult {
    match code {
        Some(0) => CUresult::CUDA_SUCCESS,
        Some(600) => CUresult::CUDA_ERROR_NOT_READY,
        _ => {
            FAILURE.set(FAILURE.get().or(Some((call, code))));
            CUresult::CUDA_ERROR_UNKNOWN
        }
    }
}

/// Names the call behind an error of cust's, and its cause in the driver's words.
pub fn explain(error: CudaError) -> Error {
    type Describe = unsafe extern "C" fn(c_int, *mut *const c_char) -> c_int;
    let (call, code) = match FAILURE.take() {
        Some((call, Some(code))) => (call, code),
        Some((call, None)) => return anyhow!("the driver lacks {call}; it needs CUDA 11 or later"),
        None => return anyhow!("cust refused: {error:?}"),
    };
    let mut text = std::ptr::null();
    // SAFETY: the type is cuGetErrorString's, which on success gives a string that lives for ever.
    let cause = unsafe {
        let describe = symbol::<Describe>("cuGetErrorString");
        describe.filter(|describe| describe(code, &mut text) == 0).map(|_| CStr::from_ptr(text))
    };
    anyhow!("{call} failed: {} (CUDA error {code})", cause.unwrap_or(c"unknown").to_string_lossy())
}

/// Defines each listed symbol as a function that calls the driver's function of the same name.
macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {$(
        const _: unsafe extern "C" fn($($type),*) -> CUresult = cust::sys::$name;

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $type),*) -> CUresult {
            static REAL: OnceLock<Option<unsafe extern "C" fn($($type),*) -> c_int>> = OnceLock::new();
            // SAFETY: the constant above holds the type to cust's declaration, and the caller
            // keeps the driver's rules for the arguments.
            let code = unsafe {
                REAL.get_or_init(|| symbol(stringify!($name))).map(|real| real($($argument),*))
            };
            outcome(stringify!($name), code)
        }
    )*};
}

// If cust uses a function that this list lacks, linking fails.
forward! {
    cuInit(flags: c_uint);
    cuDeviceGet(device: *mut CUdevice, ordinal: c_int);
    cuDeviceGetCount(count: *mut c_int);
    cuDeviceGetName(name: *mut c_char, length: c_int, device: CUdevice);
    cuDeviceGetAttribute(value: *mut c_int, attribute: CUdevice_attribute, device: CUdevice);
    cuDevicePrimaryCtxRetain(context: *mut CUcontext, device: CUdevice);
    cuDevicePrimaryCtxRelease_v2(device: CUdevice);
    cuCtxSetCurrent(context: CUcontext);
    cuModuleLoadDataEx(module: *mut CUmodule, image: *const c_void, count: c_uint,
        options: *mut CUjit_option, values: *mut *mut c_void);
    cuModuleGetFunction(function: *mut CUfunction, module: CUmodule, name: *const c_char);
    cuModuleUnload(module: CUmodule);
    cuMemGetInfo_v2(free: *mut usize, total: *mut usize);
    cuMemAlloc_v2(address: *mut CUdeviceptr, bytes: usize);
    cuMemFree_v2(address: CUdeviceptr);
    cuMemHostRegister_v2(address: *mut c_void, bytes: usize, flags: c_uint);
    cuMemHostUnregister(address: *mut c_void);
    cuMemsetD32_v2(address: CUdeviceptr, value: c_uint, words: usize);
    cuMemcpyHtoD_v2(to: CUdeviceptr, from: *const c_void, bytes: usize);
    cuMemcpyDtoH_v2(to: *mut c_void, from: CUdeviceptr, bytes: usize);
    cuMemcpyHtoDAsync_v2(to: CUdeviceptr, from: *const c_void, bytes: usize, stream: CUstream);
    cuStreamCreateWithPriority(stream: *mut CUstream, flags: c_uint, priority: c_int);
    cuStreamSynchronize(stream: CUstream);
    cuStreamDestroy_v2(stream: CUstream);
    cuEventCreate(event: *mut CUevent, flags: c_uint);
    cuEventRecord(event: CUevent, stream: CUstream);
    cuEventQuery(event: CUevent);
    cuEventSynchronize(event: CUevent);
    cuEventElapsedTime(millis: *mut f32, start: CUevent, end: CUevent);
    cuEventDestroy_v2(event: CUevent);
    cuLaunchKernel(function: CUfunction, grid_x: c_uint, grid_y: c_uint, grid_z: c_uint,
        block_x: c_uint, block_y: c_uint, block_z: c_uint, shared_bytes: c_uint, stream: CUstream,
        parameters: *mut *mut c_void, extra: *mut *mut c_void);
}
