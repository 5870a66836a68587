// Made-up orders of a shop, the same on every run, as input for the JSON and XML tools.

interface Order {
  id: number;
  customer: { name: string; city: string };
  note: string;
  lines: { product: string; quantity: number; cents: number }[];
}

function orders(count: number): Order[] {
  let state = 1;
  const below = (bound: number): number => {
    state = (state * 48271) % 2147483647;
    return state % bound;
  };
  /** Small numbers are the commonest, as short texts and short orders are. */
  const skewed = (bound: number): number => below(1 + below(bound));
  const word = (): string => skewed(2 ** 30).toString(36);
  return Array.from({ length: count }, (_, id) => ({
    id,
    customer: { name: `customer ${skewed(count)}`, city: `city ${skewed(200)}` },
    note: Array.from({ length: skewed(1 + skewed(120)) }, word).join(' '),
    lines: Array.from({ length: 1 + skewed(10) }, () => ({
      product: `product ${skewed(5000)}`,
      quantity: 1 + skewed(20),
      cents: 99 + skewed(20_000),
    })),
  }));
}

export function ordersAsJson(count: number): string {
  return JSON.stringify(orders(count));
}

export function ordersAsXml(count: number): string {
  const elements = orders(count).map(({ id, customer, note, lines }) => {
    const items = lines.map(
      ({ product, quantity, cents }) => `<line quantity="${quantity}" cents="${cents}">${product}</line>`,
    );
    const buyer = `<customer city="${customer.city}">${customer.name}</customer>`;
    return `<order id="${id}">${buyer}<note>${note}</note>${items.join('')}</order>\n`;
  });
  return `<orders>\n${elements.join('')}</orders>\n`;
}

/** Its answer depends on the attributes and the text of every order. */
export const ORDERS_QUERY = `concat(${[
  'sum(/orders/order/line/@quantity)',
  'count(/orders/order[line/@cents > 9000][contains(customer/@city, "1")])',
  'count(/orders/order[contains(concat(customer, note, line), "7a")])',
].join(', " ", ')})`;
