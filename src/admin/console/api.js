// Calls the admin API with the token, which is kept for as long as the tab is open.

const KEY = "tenantry-token";

export const session = {
  token: () => sessionStorage.getItem(KEY),
  begin: (token) => sessionStorage.setItem(KEY, token.trim()),
  end(reason = "") {
    sessionStorage.removeItem(KEY);
    // Later, or a page that is still being built would replace the sign-in form.
    queueMicrotask(() => dispatchEvent(new CustomEvent("signedout", { detail: reason })));
  },
};

/** Resolves to a successful response. An error's message is fit to show. */
export async function open(path, { signal, method = "GET", body }) {
  const headers = { Authorization: `Bearer ${session.token()}`, "Content-Type": "application/json" };
  if (/[^ -~]/.test(headers.Authorization)) session.end("A token holds only ASCII characters.");
  const response = await fetch(`v1/${path}`, { signal, method, headers, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The node does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401) session.end("That token was refused.");
  const problem = await response.json().catch(() => ({}));
  throw new Error(problem.detail ?? `The node answered with status ${response.status}.`);
}

export async function call(path, options) {
  return (await open(path, options)).json();
}

/** Runs `work` again and again until `signal` aborts, with a pause after each run. */
export async function repeat(signal, milliseconds, work) {
  while (!signal.aborted) {
    await work();
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}
